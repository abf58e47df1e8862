//! The lists of client addresses that an API allows and blocks.

use std::net::IpAddr;

use foldhash::HashSet;
use ipnet::IpNet;

use super::driver::Stop;
use super::read::{REMEDIES, Reader, is_set};
use crate::dialect::common::document::Node;
use crate::engine::{Evaluator, Span, Step, Tracer};
use crate::http::arrival::parse_network;

pub struct AddressLists {
    allowed: Option<Networks>,
    blocked: Option<Networks>,
}

/// One look-up for each prefix length in use, so that a long list costs no more than a short one.
struct Networks {
    span: Span,
    networks: HashSet<IpNet>,
    lengths: Vec<u8>,
}

impl Networks {
    fn contains(&self, address: IpAddr) -> bool {
        let mut around = self.lengths.iter().filter_map(|&length| IpNet::new(address, length).ok());
        around.any(|network| self.networks.contains(&network.trunc()))
    }
}

impl AddressLists {
    pub fn check<T: Tracer>(&self, client: IpAddr, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let lacking = self.allowed.as_ref().filter(|list| !list.contains(client));
        let Some(&Networks { span, .. }) = lacking.or(self.blocked.as_ref().filter(|list| list.contains(client)))
        else {
            return Ok(());
        };
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        Err(Stop::Error(403, "access from this IP has been disallowed"))
    }
}

impl Reader<'_, '_> {
    pub fn classic_address_lists(&mut self, root: &Node) -> Option<Box<AddressLists>> {
        let is_disabled = is_set(root.get("ip_access_control_disabled"));
        let mut in_force = |key, switch: &str| {
            let list = root.get(key);
            let is_switched_on = is_set(root.get(switch));
            if is_disabled && !is_switched_on {
                return None;
            }
            let networks = self.networks(list)?;
            if !is_switched_on {
                let message = format!("`{key}` is in force, although older gateways ignore it without `{switch}`");
                self.loader
                    .warn("address-list-without-switch", list.span, message)
                    .help(format!("set `{switch}` to true; or, to lift the list, `ip_access_control_disabled`"));
            }
            Some(networks)
        };
        lists_of(
            in_force("allowed_ips", "enable_ip_whitelisting"),
            in_force("blacklisted_ips", "enable_ip_blacklisting"),
        )
    }

    pub fn oas_address_lists(&mut self, block: &Node) -> Option<Box<AddressLists>> {
        lists_of(self.networks(block.get("allow")), self.networks(block.get("block")))
    }

    /// `None` for an empty list.
    fn networks(&mut self, list: &Node) -> Option<Networks> {
        let items = list.items(self.loader);
        items.first()?;
        let mut networks = HashSet::default();
        for item in items {
            let text = item.text(self.loader);
            match parse_network(text.trim()) {
                Some(network) => _ = networks.insert(network.trunc()),
                None => _ = self.loader.error(item.span, format!("`{text}` is neither an address nor a CIDR range")),
            }
        }
        let lengths: HashSet<_> = networks.iter().map(IpNet::prefix_len).collect();
        self.loader.report.rules.push(list.span);
        REMEDIES.rule_reads_client_address(list.span, self.loader);
        Some(Networks { span: list.span, networks, lengths: lengths.into_iter().collect() })
    }
}

fn lists_of(allowed: Option<Networks>, blocked: Option<Networks>) -> Option<Box<AddressLists>> {
    (allowed.is_some() || blocked.is_some()).then(|| AddressLists { allowed, blocked }.into())
}
