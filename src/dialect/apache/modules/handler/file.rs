//! Apache's default handler, which sends a file as it is.

use super::Handlers;
use crate::dialect::apache::record::{Record, Stop};
use crate::dialect::apache::section::Chain;
use crate::engine::Decision;

/// Apache has no other methods, and answers any other with 501.
const KNOWN_METHODS: &str = "PUT DELETE PATCH CONNECT TRACE PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK VERSION-CONTROL \
                             CHECKOUT UNCHECKOUT CHECKIN UPDATE LABEL REPORT MKWORKSPACE MKACTIVITY BASELINE-CONTROL MERGE";

const ALLOWED_METHODS: &[u8] = b"GET,POST,OPTIONS,HEAD";

impl Handlers {
    /// Deals with every method but those that fetch the file. Returns whether the file is still wanted.
    #[inline]
    pub fn check_method(&self, record: &mut Record, decision: &mut Decision) -> Result<bool, Stop> {
        match record.method() {
            b"GET" | b"HEAD" | b"POST" => Ok(true),
            b"OPTIONS" => {
                decision.answer(200).headers.append(b"Allow", ALLOWED_METHODS);
                Ok(false)
            }
            method => {
                record.shared.always_headers.set(b"Allow", ALLOWED_METHODS);
                let is_known = KNOWN_METHODS.split_ascii_whitespace().any(|known| known.as_bytes() == method);
                Err(Stop::Refuse(if is_known { 405 } else { 501 }, "a file can only be fetched"))
            }
        }
    }

    #[inline]
    pub fn check_path_info(&self, is_script: bool, chain: &Chain, record: &Record) -> Result<(), Stop> {
        let accepts =
            || self.sections.last(chain.all(), |settings| settings.accepts_path_info).flatten().unwrap_or(is_script);
        if record.resource.info.is_empty() || accepts() {
            Ok(())
        } else {
            Err(Stop::Refuse(404, "the path goes on after the file's name (see AcceptPathInfo)"))
        }
    }

    #[inline]
    pub fn body_limit(&self, chain: &Chain) -> Option<u64> {
        self.sections.last(chain.all(), |settings| settings.body_limit).filter(|&limit| limit > 0)
    }

    #[inline]
    pub fn withholds_etag(&self, chain: &Chain) -> bool {
        self.sections.last(chain.all(), |settings| settings.has_etag) == Some(false)
    }
}
