//! What a gateway sends, in typed form. The texts are a peer's: escape them to print them.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;
use rwgate_diameter::{Avp, AvpId, Avps, Fault, Message, Reply, ResultCode, avp};
use serde::Serialize;

/// A PIA, RAA or ASA.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Answer {
    pub session_id: Option<String>,
    /// The Result-Code or Experimental-Result-Code, and 0 if there is neither.
    pub result: u32,
    /// The vendor of an experimental result.
    pub vendor: Option<u32>,
    pub error_message: Option<String>,
    /// The members of Failed-AVP.
    #[serde(serialize_with = "names")]
    pub failed_avps: Vec<AvpId>,
    pub reports: Vec<RuleReport>,
    /// One for each bound rule, in the order of the request.
    pub bindings: Vec<Binding>,
    #[serde(skip)]
    pub message: Message,
}

impl Answer {
    pub fn result_code(&self) -> ResultCode {
        ResultCode { vendor: self.vendor.unwrap_or(0), code: self.result }
    }

    pub fn is_success(&self) -> bool {
        self.result_code().is_success()
    }
}

impl From<Message> for Answer {
    fn from(message: Message) -> Self {
        let result = message.result().unwrap_or(ResultCode::base(0));
        let failed = message.every(avp::FAILED_AVP).flat_map(|group| group.members());
        Self {
            session_id: message.session_id().map(str::to_owned),
            result: result.code,
            vendor: Some(result.vendor).filter(|&vendor| vendor != 0),
            error_message: message.get(avp::ERROR_MESSAGE).map(text),
            failed_avps: failed.map(|avp| avp.id()).collect(),
            reports: reports(&message),
            bindings: bindings(message.avps()),
            message,
        }
    }
}

impl Display for Answer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.message.fmt(f)
    }
}

fn names<S: serde::Serializer>(ids: &[AvpId], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(ids.iter().map(AvpId::to_string))
}

/// Charging-Rule-Report.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct RuleReport {
    pub names: Vec<String>,
    pub bases: Vec<String>,
    /// PCC-Rule-Status.
    pub status: Option<u32>,
    /// Rule-Failure-Code.
    pub failure: Option<u32>,
}

/// Binding-Information.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Binding {
    pub input: Vec<SocketAddr>,
    pub output: Vec<SocketAddr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RequestType {
    Initial,
    Update,
    Termination,
}

/// Whom a CCR is about.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Subscriber {
    /// Framed-IP-Address, then Framed-IPv6-Prefix.
    pub addresses: Vec<IpNetwork>,
    pub user: Option<String>,
    pub imsi: Option<String>,
    pub apn: Option<String>,
}

/// A CCR.
#[derive(Debug, Serialize)]
pub struct CreditRequest {
    pub session_id: String,
    #[serde(rename = "type")]
    pub kind: RequestType,
    pub number: u32,
    pub subscriber: Subscriber,
    /// Event-Trigger values.
    pub events: Vec<u32>,
    pub reports: Vec<RuleReport>,
    pub bindings: Vec<Binding>,
    pub termination_cause: Option<u32>,
    #[serde(skip)]
    pub message: Message,
    /// The CCA that the policy gave. Absent if the request is held.
    #[serde(skip)]
    pub answer: Option<Message>,
    #[serde(skip)]
    pub(crate) reply: Option<Reply>,
}

impl CreditRequest {
    pub(crate) fn read(message: &Message) -> Result<Self, Fault> {
        const END_USER_IMSI: u32 = 1;
        let kind = message.require(avp::CC_REQUEST_TYPE)?;
        let ipv4 = message.get(avp::FRAMED_IP_ADDRESS).map(|avp| avp.ipv4()).transpose()?;
        let ipv6 = message.get(avp::FRAMED_IPV6_PREFIX).map(|avp| avp.ipv6_prefix()).transpose()?;
        let ipv4 = ipv4.map(|address| IpNetwork::from(IpAddr::V4(address)));
        let imsi = (message.every(avp::SUBSCRIPTION_ID).map(|group| group.members()))
            .find(|members| number(members, avp::SUBSCRIPTION_ID_TYPE) == Some(END_USER_IMSI))
            .and_then(|members| members.get(avp::SUBSCRIPTION_ID_DATA));
        Ok(Self {
            session_id: text(message.require(avp::SESSION_ID)?),
            kind: match kind.u32()? {
                1 => RequestType::Initial,
                2 => RequestType::Update,
                3 => RequestType::Termination,
                _ => return Err(Fault::invalid_value(&kind, "must be 1, 2 or 3")),
            },
            number: message.require(avp::CC_REQUEST_NUMBER)?.u32()?,
            subscriber: Subscriber {
                addresses: ipv4.into_iter().chain(ipv6.map(IpNetwork::V6)).collect(),
                user: message.get(avp::USER_NAME).map(text),
                imsi: imsi.map(text),
                apn: message.get(avp::CALLED_STATION_ID).map(text),
            },
            events: message.every(avp::EVENT_TRIGGER).flat_map(|event| event.u32()).collect(),
            reports: reports(message),
            bindings: bindings(message.avps()),
            termination_cause: number(&message.avps(), avp::TERMINATION_CAUSE),
            message: message.clone(),
            answer: None,
            reply: None,
        })
    }

    /// Answers a held request with any message. It does nothing to one that is answered.
    pub fn reply(&mut self, answer: Message) {
        if let Some(reply) = self.reply.take() {
            reply.send(answer.clone());
            self.answer = Some(answer);
        }
    }
}

fn text(avp: Avp<'_>) -> String {
    String::from_utf8_lossy(avp.data()).into_owned()
}

fn number(avps: &Avps<'_>, id: AvpId) -> Option<u32> {
    avps.get(id)?.u32().ok()
}

fn reports(message: &Message) -> Vec<RuleReport> {
    let read = |members: Avps<'_>| RuleReport {
        names: members.every(avp::CHARGING_RULE_NAME).map(text).collect(),
        bases: members.every(avp::CHARGING_RULE_BASE_NAME).map(text).collect(),
        status: number(&members, avp::PCC_RULE_STATUS),
        failure: number(&members, avp::RULE_FAILURE_CODE),
    };
    message.every(avp::CHARGING_RULE_REPORT).map(|report| read(report.members())).collect()
}

/// The grammars give Binding-Information no place in an answer, so it is taken from command level
/// and from rule reports alike.
fn bindings(avps: Avps<'_>) -> Vec<Binding> {
    let in_reports = avps.every(avp::CHARGING_RULE_REPORT).flat_map(|report| report.members());
    let found = avps.chain(in_reports).filter(|avp| avp.id() == avp::BINDING_INFORMATION);
    found
        .map(|binding| {
            let list = |id| {
                let ends = binding.members().every(id).flat_map(|list| list.members());
                ends.filter_map(|end| transport_address(&end.members())).collect()
            };
            Binding { input: list(avp::BINDING_INPUT_LIST), output: list(avp::BINDING_OUTPUT_LIST) }
        })
        .collect()
}

pub(crate) fn transport_address(members: &Avps<'_>) -> Option<SocketAddr> {
    let address = match members.get(avp::FRAMED_IP_ADDRESS) {
        Some(ipv4) => ipv4.ipv4().ok()?.into(),
        None => members.get(avp::FRAMED_IPV6_PREFIX)?.ipv6_prefix().ok()?.ip().into(),
    };
    Some(SocketAddr::new(address, number(members, avp::PORT_NUMBER)?.try_into().ok()?))
}
