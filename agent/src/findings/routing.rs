//! Where the host's routing keeps packets from the quick way, or a binding from following it.

use rwgate_dataplane::{Config, Forward, Host, routing::Stack};

use super::{Finding, Kind};

const SUBJECT: &str = "routing";
const FAMILIES: [&str; 2] = ["IPv4", "IPv6"];
/// The most routes that `check` names.
const MOST_ROUTES: usize = 10;

pub(crate) fn all(config: &Config, stack: &Stack, host: &Host) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (family, name) in FAMILIES.into_iter().enumerate() {
        let reasons = [
            (stack.has_nat[family], "netfilter has NAT rules"),
            (
                stack.depends_on_marks(family),
                "a routing rule or an IPsec policy reads the firewall mark",
            ),
            (stack.spreads_by_ports(family), "multipath routes spread by ports"),
        ];
        let reason =
            reasons.into_iter().find(|&(holds, _)| holds && config.forward == Forward::Direct);
        findings.extend(reason.map(|(_, reason)| {
            let detail = format!("untranslated {name} packets take the stack although `forward` is \"direct\", because {reason}");
            Finding::new(Kind::NotDirect, SUBJECT, detail).remedy("let netfilter's forward chain accept them, and set `forward = \"kernel\"`")
        }));
        let has_pool =
            config.pool_addresses.iter().any(|address| usize::from(address.is_ipv6()) == family);
        if has_pool && stack.depends_on_marks(family) {
            let detail = format!(
                "translated {name} packets get no firewall mark, so the rules and IPsec policies for a mark miss them"
            );
            findings.push(
                Finding::new(Kind::UnmarkedBindings, SUBJECT, detail)
                    .remedy("select them by the pool's addresses instead"),
            );
        }
        let uses_loopback = stack.has_ipsec() || stack.routes.encapsulating.is_some();
        if has_pool && uses_loopback && stack.rules.by_interface[family] {
            let detail = format!(
                "translated {name} packets that need IPsec or `encap` are routed as arriving on lo, so rules with `iif` and VRFs miss them"
            );
            findings.push(
                Finding::new(Kind::RulesByInterface, SUBJECT, detail)
                    .remedy("add rules that select them by their addresses"),
            );
        }
    }
    if stack.has_ipsec() && stack.has_nat.contains(&true) {
        findings.push(Finding::ok(SUBJECT, "behind NAT, a subscriber who comes by IPsec needs a listed xfrm interface, or its downlink is judged by the ESP header"));
    }
    if stack.has_ipsec() {
        findings.push(Finding::ok(
            SUBJECT,
            "packets under an IPsec policy take the stack, translated ones by way of lo",
        ));
    }
    findings.extend(stack.routes.encapsulating.map(|route| {
        Finding::ok(
            SUBJECT,
            format!("packets for {route}, and for any other route with `encap`, take the stack"),
        )
    }));
    findings.extend(stack.routes.below_their_links(host).take(MOST_ROUTES).map(|route| {
        let detail = format!("the route to {} has `mtu {}` without `lock`, so its untranslated packets take the stack", route.destination, route.mtu);
        Finding::ok(SUBJECT, detail)
    }));
    findings
}

pub(crate) fn lost_notes() -> Finding {
    let detail = "another TC filter overwrites `tc_index`, so rwgate uses the bits 0x0e000000 of the firewall mark; a packet whose bits are changed may be charged twice, or miss a policy";
    Finding::new(Kind::MarkInUse, SUBJECT, detail)
        .remedy("have your rules leave those bits alone, or remove the filter and restart")
}

pub(crate) fn too_many(error: impl std::fmt::Display) -> Finding {
    let detail = format!(
        "the IPsec policies do not fit, so all packets take the stack, and bindings also admit clear ones: {error}"
    );
    Finding::new(Kind::IpsecPolicies, SUBJECT, detail).remedy("use fewer policies, or wider ones")
}

pub(crate) fn unreadable(error: impl std::fmt::Display) -> Finding {
    Finding::new(Kind::RoutingUnknown, SUBJECT, error)
}
