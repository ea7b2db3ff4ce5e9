//! How `call` prints rules.

use std::io::{self, Write};

use rwgate_pdpe::gq::{self, FlowFilter, Grants, UpDown};
use rwgate_pdpe::script::Status;
use serde_json::json;

use super::output::{print_block, print_json};

pub(super) fn print(grants: &Grants, as_json: bool) -> io::Result<()> {
    if as_json {
        let rules = grants.iter().map(|(id, grant)| {
            json!({
                "name": id.to_string(),
                "status": grant.status,
                "rtcp": grant.rtcp,
                "class": grant.class,
                "rate": grant.rate,
                "filters": grant.enforced_filters().map(FlowFilter::as_str).collect::<Vec<_>>(),
                "binding": grant.binding,
            })
        });
        let rules: Vec<_> = rules.collect();
        return print_json(&json!({ "rules": rules, "totals": gq::totals(grants) }));
    }
    for (id, grant) in grants {
        let gate = match grant.status {
            _ if grant.rtcp => "RTCP, open",
            Status::Enabled => "open",
            Status::Uplink => "open uplink",
            Status::Downlink => "open downlink",
            Status::Disabled | Status::Removed => "shut",
        };
        let mut details: Vec<_> =
            grant.enforced_filters().map(|it| it.as_str().to_owned()).collect();
        details.extend(grant.binding.iter().map(|ends| format!("binding {ends:?}")));
        let heading = format!("rule {id}: {gate}, class {:?}, {}", grant.class, rates(grant.rate));
        print_block(heading, &details)?;
    }
    for gq::Total { component, class, rate } in gq::totals(grants) {
        writeln!(io::stdout(), "component {component}: class {class:?}, {}", rates(rate))?;
    }
    Ok(())
}

fn rates(rate: UpDown<impl Into<u64>>) -> String {
    let kilobits = |bits: u64| {
        let exact = format!("{}.{:03}", bits / 1000, bits % 1000);
        exact.trim_end_matches('0').trim_end_matches('.').to_owned()
    };
    format!("up {}, down {} kbit/s", kilobits(rate.uplink.into()), kilobits(rate.downlink.into()))
}
