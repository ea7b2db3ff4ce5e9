//! What `play` and `call` print: text for people, or one JSON object to a line.

use std::fmt::Write as _;
use std::io::{self, Write};

use rwgate_diameter::{Message, ResultCode, avp, command};
use rwgate_pdpe::{Answer, Binding, CreditRequest, RequestType, RuleReport};
use rwgate_text::escape;
use serde::Serialize;
use serde_json::json;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
    /// Every AVP of every message.
    pub(super) verbose: bool,
}

impl Output {
    /// A step's note or prompt; `kind` is the JSON event.
    pub(super) fn say(self, kind: &str, line: usize, text: &str) -> io::Result<()> {
        if self.json {
            return print_json(&json!({ "event": kind, "line": line, "text": text }));
        }
        writeln!(io::stdout(), "# {}", escape(text))
    }

    pub(super) fn exchange(
        self,
        line: usize,
        request: &Message,
        answer: &Answer,
    ) -> io::Result<()> {
        let name = command::abbreviation(request.command(), true).unwrap_or("request");
        if self.json {
            let tag = json!({ "event": "answer", "line": line, "request": name });
            return print_json(&Tagged { tag, body: answer });
        }
        if self.verbose {
            return writeln!(io::stdout(), "> {request}\n< {answer}");
        }
        print_answer(request, answer)
    }

    pub(super) fn ccr(self, request: &CreditRequest) -> io::Result<()> {
        let Some(cca) = &request.answer else { return Ok(()) };
        let result = cca.result().unwrap_or(ResultCode::base(0));
        if self.json {
            let vendor = Some(result.vendor).filter(|&vendor| vendor != 0);
            let tag = json!({ "event": "ccr", "result": result.code, "vendor": vendor });
            return print_json(&Tagged { tag, body: request });
        }
        if self.verbose {
            return writeln!(io::stdout(), "< {}\n> {cca}", request.message);
        }
        let who = &request.subscriber;
        let mut details: Vec<_> = who.addresses.iter().map(|it| format!("address {it}")).collect();
        for (label, value) in [("user", &who.user), ("imsi", &who.imsi), ("apn", &who.apn)] {
            details.extend(value.iter().map(|value| format!("{label} {}", escape(value))));
        }
        details.extend(
            request.events.iter().map(|&it| format!("event {}", named(avp::EVENT_TRIGGER, it))),
        );
        details.extend(
            request
                .termination_cause
                .map(|it| format!("cause {}", named(avp::TERMINATION_CAUSE, it))),
        );
        details.extend(request.reports.iter().map(describe_report));
        details.extend(request.bindings.iter().map(describe_binding));
        let letter = match request.kind {
            RequestType::Initial => 'I',
            RequestType::Update => 'U',
            RequestType::Termination => 'T',
        };
        print_block(
            format!("CCR-{letter} {}: answered {result}", escape(&request.session_id)),
            &details,
        )
    }
}

pub(super) fn print_answer(request: &Message, answer: &Answer) -> io::Result<()> {
    let name = command::abbreviation(request.command(), true).unwrap_or("request");
    let session = escape(request.session_id().unwrap_or_default());
    let mut details: Vec<_> =
        answer.error_message.iter().map(|it| escape(it).to_string()).collect();
    details.extend(answer.failed_avps.iter().map(|id| format!("failed AVP: {id}")));
    details.extend(answer.reports.iter().map(describe_report));
    details.extend(answer.bindings.iter().map(describe_binding));
    print_block(format!("{name} {session}: {}", answer.result_code()), &details)
}

#[derive(Serialize)]
struct Tagged<'a, T> {
    #[serde(flatten)]
    tag: serde_json::Value,
    #[serde(flatten)]
    body: &'a T,
}

/// Writes ASCII only: JSON lets C1 controls and direction overrides through to a terminal.
pub(super) fn print_json(value: &impl Serialize) -> io::Result<()> {
    let mut line = String::new();
    for unit in serde_json::to_string(value)?.encode_utf16() {
        match u8::try_from(unit) {
            Ok(ascii @ ..0x7f) => line.push(ascii.into()),
            _ => _ = write!(line, "\\u{unit:04x}"),
        }
    }
    writeln!(io::stdout(), "{line}")
}

/// In one write, so that the lines of a CCR never fall among those of an answer.
pub(super) fn print_block(heading: String, details: &[String]) -> io::Result<()> {
    let block = details.iter().fold(heading, |block, line| block + "\n    " + line);
    writeln!(io::stdout(), "{block}")
}

fn named(id: rwgate_diameter::AvpId, value: u32) -> String {
    let name = id.definition().and_then(|definition| definition.value_name(value));
    name.map_or_else(|| value.to_string(), |name| format!("{name} ({value})"))
}

fn describe_report(report: &RuleReport) -> String {
    let names = report.names.iter().chain(&report.bases).map(|name| escape(name).to_string());
    let status = report.status.map(|status| named(avp::PCC_RULE_STATUS, status));
    let failure = report.failure.map(|failure| named(avp::RULE_FAILURE_CODE, failure));
    format!("rule {}: {}", join(names), join(status.into_iter().chain(failure)))
}

fn describe_binding(Binding { input, output }: &Binding) -> String {
    format!("binding [{}] -> [{}]", join(input), join(output))
}

fn join(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
