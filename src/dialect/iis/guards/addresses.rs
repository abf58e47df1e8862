//! `<ipSecurity>`: the first entry that covers the client decides, and `allowUnlisted` if none does.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::Denial;
use crate::engine::Span;

/// What IIS 8 and later log for a refused address.
pub const SUBSTATUS: u64 = 503;

#[derive(Clone)]
pub struct IpSecurity {
    pub span: Span,
    pub allows_unlisted: bool,
    /// `None` closes the connection.
    pub deny_status: Option<u16>,
    /// The outermost level's first.
    pub lists: Vec<Arc<AddressIndex>>,
}

#[derive(Clone, Copy)]
pub struct AddressEntry {
    pub span: Span,
    pub network: IpAddr,
    /// Of the same family.
    pub mask: IpAddr,
    pub is_allowed: bool,
}

/// One hash table for each mask in use, so that a long block list costs no more than a short one.
pub struct AddressIndex {
    entries: Vec<AddressEntry>,
    by_mask: Vec<(IpAddr, HashMap<IpAddr, usize>)>,
}

fn masked(address: IpAddr, mask: IpAddr) -> Option<IpAddr> {
    match (address, mask) {
        (IpAddr::V4(address), IpAddr::V4(mask)) => Some((address & mask).into()),
        (IpAddr::V6(address), IpAddr::V6(mask)) => Some((address & mask).into()),
        _ => None,
    }
}

impl AddressIndex {
    pub fn new(entries: Vec<AddressEntry>) -> Self {
        let mut by_mask: HashMap<IpAddr, HashMap<IpAddr, usize>> = HashMap::default();
        for (place, entry) in entries.iter().enumerate().rev() {
            by_mask.entry(entry.mask).or_default().extend(masked(entry.network, entry.mask).map(|it| (it, place)));
        }
        Self { entries, by_mask: by_mask.into_iter().collect() }
    }

    fn first_covering(&self, client: IpAddr) -> Option<&AddressEntry> {
        let places = self.by_mask.iter().filter_map(|(mask, networks)| networks.get(&masked(client, *mask)?));
        places.min().map(|&place| &self.entries[place])
    }
}

impl IpSecurity {
    pub(super) fn check(&self, client: IpAddr) -> Result<(), Denial> {
        let deny =
            |span, cause| Err(Denial { status: self.deny_status, substatus: SUBSTATUS, span: Some(span), cause });
        match self.lists.iter().find_map(|list| list.first_covering(client)) {
            Some(entry) if !entry.is_allowed => deny(entry.span, "the client's address is denied"),
            None if !self.allows_unlisted => deny(self.span, "the client's address is not listed"),
            _ => Ok(()),
        }
    }
}
