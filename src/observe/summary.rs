//! What the logs say of a request, copied out so that the request's own memory can be reused before it is logged.

use std::net::IpAddr;
use std::time::SystemTime;

use crate::http::{Request, Version};

/// In the order in which they are stored.
#[derive(Clone, Copy)]
pub(super) enum Text {
    Method,
    Target,
    Host,
    Referer,
    UserAgent,
    /// The rewritten target, or the Location of the rules' own redirect.
    FinalUrl,
}

pub struct RequestSummary {
    bytes: Vec<u8>,
    /// By `Text`: where each starts and ends in `bytes`.
    places: [Option<(u32, u32)>; 6],
    pub(super) version: Version,
    pub(super) client: IpAddr,
    pub(super) https: bool,
    pub(super) time: SystemTime,
}

impl RequestSummary {
    /// Enough for a warning. The text is kept in `buffer`.
    #[inline]
    pub fn new(request: &Request, buffer: Vec<u8>) -> Self {
        let mut summary = Self {
            bytes: buffer,
            places: [None; 6],
            version: request.version,
            client: request.arrival.client,
            https: request.arrival.https,
            time: request.arrival.time,
        };
        summary.store(Text::Method, Some(request.method()));
        summary.store(Text::Target, Some(request.target_as_sent()));
        summary
    }

    /// Adds what only the access log shows.
    pub fn add_details(&mut self, request: &Request, final_url: Option<&[u8]>) {
        self.store(Text::Host, Some(request.host()));
        self.store(Text::Referer, request.headers.first(b"Referer"));
        self.store(Text::UserAgent, request.headers.first(b"User-Agent"));
        self.store(Text::FinalUrl, final_url);
    }

    #[inline]
    fn store(&mut self, which: Text, text: Option<&[u8]>) {
        let Some(text) = text else { return };
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(text);
        self.places[which as usize] = Some((start, self.bytes.len() as u32));
    }

    pub(super) fn get(&self, which: Text) -> Option<&[u8]> {
        self.places[which as usize].map(|(start, end)| &self.bytes[start as usize..end as usize])
    }

    #[inline]
    pub fn into_buffer(self) -> Vec<u8> {
        self.bytes
    }
}
