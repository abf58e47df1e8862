//! The `TIME_` variables.

use std::time::SystemTime;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::http::push_number;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TimePart {
    Year,
    /// January is 1.
    Month,
    Day,
    Hour,
    Minute,
    Second,
    /// Sunday is 0.
    Weekday,
}

/// The machine's time zone, read once at load.
#[derive(Clone, Debug)]
pub struct LocalClock(TimeZone);

impl LocalClock {
    pub fn system() -> Self {
        Self(TimeZone::system())
    }

    pub fn at(&self, time: SystemTime) -> DateTime {
        self.0.to_datetime(Timestamp::try_from(time).unwrap_or_default())
    }

    /// Appends `YYYYMMDDhhmmss`.
    pub fn write_stamp(&self, time: SystemTime, out: &mut Vec<u8>) {
        use TimePart::*;
        let now = self.at(time);
        [Year, Month, Day, Hour, Minute, Second].into_iter().for_each(|part| part.write_padded(now, out));
    }
}

impl TimePart {
    /// From an upper-case name such as `TIME_YEAR`.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name.strip_prefix("TIME_")? {
            "YEAR" => Self::Year,
            "MON" => Self::Month,
            "DAY" => Self::Day,
            "HOUR" => Self::Hour,
            "MIN" => Self::Minute,
            "SEC" => Self::Second,
            "WDAY" => Self::Weekday,
            _ => return None,
        })
    }

    pub fn of(self, time: DateTime) -> i16 {
        match self {
            Self::Year => time.year(),
            Self::Month => time.month().into(),
            Self::Day => time.day().into(),
            Self::Hour => time.hour().into(),
            Self::Minute => time.minute().into(),
            Self::Second => time.second().into(),
            Self::Weekday => time.weekday().to_sunday_zero_offset().into(),
        }
    }

    /// Appends the number with at least two digits; the weekday has one.
    pub fn write_padded(self, time: DateTime, out: &mut Vec<u8>) {
        if self != Self::Weekday && self.of(time) < 10 {
            out.push(b'0');
        }
        push_number(out, self.of(time));
    }
}
