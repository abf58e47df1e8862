//! Values that are written in the same way in a flag and in the config file.

use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use crate::dialect::PathMap;
use crate::engine::{ConnectTo, FastCgiAddress, HostPattern};
use crate::http::arrival::parse_network;
use crate::proxy::upstream::UpstreamUrl;
use crate::runtime::cores::CoreList;

/// `2s`, `500ms`, `1m 30s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let period = humantime::parse_duration(text).ok().filter(|period| !period.is_zero());
        period.map(Self).ok_or("expected a duration above zero with its unit, such as 2s or 500ms")
    }
}

/// `512KiB`, `8MB`, or a number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteCount(pub usize);

impl FromStr for ByteCount {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64()).filter(|&count| count <= 1 << 30);
        count.map(|count| Self(count as usize)).ok_or("expected a size of at most 1GiB, such as 512KiB or 8MiB")
    }
}

/// `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_network(text).map(Self).ok_or("expected an address or a network, such as 10.0.0.0/8")
    }
}

/// `127.0.0.1:8080`, `[::]:443`, `localhost:8080`, or `:80` for every IPv4 address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = match text.rsplit_once(':') {
            Some(("", port)) => format!("0.0.0.0:{port}").parse(),
            Some(("localhost", port)) => format!("127.0.0.1:{port}").parse(),
            _ => text.parse(),
        };
        address.map(Self).map_err(|_| "expected an IP address and a port, such as 127.0.0.1:8080 or [::]:443")
    }
}

macro_rules! deserialize_from_text {
    ($($value:ty),*) => {$(
        impl<'de> Deserialize<'de> for $value {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(Error::custom)
            }
        }
    )*};
}

deserialize_from_text!(
    Period,
    ByteCount,
    Network,
    ListenAddress,
    CoreList,
    UpstreamUrl,
    FastCgiAddress,
    HostPattern,
    ConnectTo,
    PathMap
);

/// A table, or a string that stands for the table with only its main key.
/// Unlike an untagged enum, this keeps the place and cause of an error inside the table.
#[derive(Debug)]
struct Short<T>(T);

/// A list of `Short`s, or one alone.
#[derive(Debug)]
pub struct Several<T>(pub Vec<T>);

impl<T> Default for Several<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// A list of values, or one alone.
#[derive(Debug)]
pub struct OneOrMore<T>(pub Vec<T>);

impl<T> Default for OneOrMore<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneOrMore::<T>::default()).map(Self)
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMore<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string, or a list of strings")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![T::deserialize(serde::de::value::StrDeserializer::new(text))?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list))
    }
}

pub trait MainKey: for<'de> Deserialize<'de> {
    const MAIN_KEY: &str;
}

struct ShortVisitor<T> {
    takes_lists: bool,
    items: PhantomData<T>,
}

impl<'de, T: MainKey> Visitor<'de> for ShortVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "a string, or a table with `{}`", T::MAIN_KEY)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        let table = toml::Table::from_iter([(T::MAIN_KEY.to_owned(), text.into())]);
        Ok(vec![T::deserialize(table).map_err(|error| E::custom(error.message()))?])
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
        Ok(vec![T::deserialize(MapAccessDeserializer::new(table))?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        if !self.takes_lists {
            return Err(Error::invalid_type(serde::de::Unexpected::Seq, &self));
        }
        Ok(Vec::<Short<T>>::deserialize(SeqAccessDeserializer::new(list))?.into_iter().map(|item| item.0).collect())
    }
}

impl<'de, T: MainKey> Deserialize<'de> for Short<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(deserializer.deserialize_any(ShortVisitor { takes_lists: false, items: PhantomData })?.remove(0)))
    }
}

impl<'de, T: MainKey> Deserialize<'de> for Several<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ShortVisitor { takes_lists: true, items: PhantomData }).map(Self)
    }
}
