//! Sets of addresses. Block lists run to thousands of lines, so a set is searched, not scanned.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::dialect::apache::syntax::problem::{Parsed, Problem};
use crate::dialect::apache::syntax::shown;
use crate::engine::Span;
use crate::engine::index::Literal;

/// An address as a number, after whether it is IPv6.
type Point = (bool, u128);

/// First and last addresses, with the line that names them. `finish` sorts them and joins those that overlap.
#[derive(Debug, Default)]
pub struct Networks(Vec<(Point, Point, Span)>);

fn point(address: IpAddr) -> Point {
    match address {
        IpAddr::V4(address) => (false, address.to_bits().into()),
        IpAddr::V6(address) => (true, address.to_bits()),
    }
}

/// An address, its first octets, or an address with a prefix length or a netmask.
fn parse(text: &str) -> Option<IpNet> {
    let (address, mask) = text.split_once('/').map_or((text, None), |(address, mask)| (address, Some(mask)));
    let whole = address.parse::<IpAddr>().ok().map(IpNet::from).or_else(|| {
        let octets: Option<Vec<u8>> = address.split_terminator('.').map(|octet| octet.parse().ok()).collect();
        let mut octets = octets.filter(|it| it.len() == 4 || (mask.is_none() && (1..4).contains(&it.len())))?;
        let length = 8 * octets.len() as u8;
        octets.resize(4, 0);
        IpNet::new(<[u8; 4]>::try_from(octets).ok()?.into(), length).ok()
    })?;
    let Some(mask) = mask else { return Some(whole) };
    let of_netmask = || ipnet::ipv4_mask_to_prefix(mask.parse::<Ipv4Addr>().ok()?).ok();
    IpNet::new(whole.addr(), mask.parse().ok().or_else(of_netmask)?).ok()
}

impl Networks {
    pub fn add(&mut self, word: &[u8], line: Span) -> Parsed<()> {
        let network = parse(&shown(word)).ok_or_else(|| {
            Problem::about(word, "is not an address or a network").help(if word.starts_with(b"#") {
                "a comment needs a line of its own"
            } else {
                "write `192.0.2.1`, `192.0.2`, `192.0.2.0/24` or `2001:db8::/32`, with spaces between them"
            })
        })?;
        self.0.push((point(network.network()), point(network.broadcast()), line));
        Ok(())
    }

    pub fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    pub fn finish(&mut self) {
        self.0.sort_unstable();
        self.0.dedup_by(|later, earlier| {
            let overlaps = later.0 <= earlier.1;
            if overlaps {
                earlier.1 = earlier.1.max(later.1);
            }
            overlaps
        });
    }

    /// Whether it holds a loopback or private address, as a proxy beside the server would have.
    pub fn has_private_address(&self) -> bool {
        const PRIVATE: [&str; 6] = ["127", "10", "172.16.0.0/12", "192.168", "::1", "fc00::/7"];
        PRIVATE.into_iter().filter_map(parse).any(|private| {
            let overlaps = |&(first, last, _): &(Point, Point, Span)| {
                first <= point(private.broadcast()) && point(private.network()) <= last
            };
            self.0.iter().any(overlaps)
        })
    }

    /// What one of its addresses starts with, as the server writes it. `None` if a range shares no whole IPv4 octet.
    pub fn prefixes(&self) -> Option<Vec<Literal>> {
        let prefix = |&((is_ipv6, first), (_, last), _): &(Point, Point, Span)| {
            if is_ipv6 { None } else { Literal::of_addresses((first as u32).into(), (last as u32).into()) }
        };
        self.0.iter().map(prefix).collect()
    }

    /// The line that names the address, if one does.
    pub fn find(&self, address: IpAddr) -> Option<Span> {
        let address = point(address.to_canonical());
        let &(first, _, line) = self.0.get(self.0.partition_point(|range| range.1 < address))?;
        (first <= address).then_some(line)
    }
}
