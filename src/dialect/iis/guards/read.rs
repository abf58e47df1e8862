//! The sections that guard a site. Each is enforced, or refused by name.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Guards;
use super::addresses::{AddressEntry, AddressIndex, IpSecurity};
use super::filtering::{Filtering, FilteringRule, Listed, Sequences};
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::read::{Draft, Element, REMEDIES, Reader, Shape};
use crate::engine::Gap;

const DENY_ACTIONS: [(&str, Option<u16>); 4] =
    [("Forbidden", Some(403)), ("Unauthorized", Some(401)), ("NotFound", Some(404)), ("AbortRequest", None)];
/// Microsoft's reference writes them both with the dot and without.
const EXTENSIONS: Shape =
    Shape { identify: |_, name| format!(".{}", name.trim_start_matches('.')), ..Shape::new("add", "fileExtension") };

impl Reader<'_, '_> {
    pub fn dynamic_ip_security(&mut self, section: &Element) {
        let is_enforced = !self.flag(section, "enableLoggingOnlyMode", false);
        for limit in section.children() {
            if self.flag(&limit, "enabled", false) && is_enforced {
                self.loader.unsupported("dynamicIpSecurity", limit.span(), "rerail does not limit request rates");
            }
        }
    }

    pub fn access(&mut self, section: &Element, guards: &mut Guards) {
        self.leaf(section, &["sslFlags"]);
        let Some(flags) = section.get("sslFlags") else { return };
        guards.needs_tls = None;
        guards.client_certificate = Gap::None;
        for flag in flags.split(',').map(|flag| flag.trim().to_ascii_lowercase()) {
            match flag.as_str() {
                "" | "none" | "sslnegotiatecert" | "sslmapcert" => {}
                "ssl" | "ssl128" => guards.needs_tls = Some(section.span()),
                "sslrequirecert" => {
                    let why = "rerail does not ask for client certificates";
                    (_, guards.client_certificate) =
                        self.loader.confine("path", |loader| loader.unsupported("SslRequireCert", section.span(), why));
                }
                _ => self.bad_value(section, "sslFlags", "None, Ssl, Ssl128, SslNegotiateCert, SslRequireCert"),
            }
        }
        if let Some(span) = guards.needs_tls {
            self.loader.report.rules.push(span);
            REMEDIES.rule_tests_scheme(span, self.loader);
        }
    }

    pub fn ip_security(&mut self, section: &Element, Draft { level, addresses, .. }: &mut Draft) {
        self.attributes(section, &["allowUnlisted", "denyAction", "enableProxyMode", "enableReverseDns"]);
        if !self.flag(section, "enableProxyMode", false) {
            REMEDIES.rule_reads_client_address(section.span(), self.loader);
        }
        self.flag(section, "enableReverseDns", false);
        let names_domain = |entry: &Element| entry.get("domainName").is_some_and(|name| !name.is_empty());
        for entry in section.children_named("add").filter(names_domain) {
            self.loader.unsupported("domainName", entry.span(), "rerail does not look up clients' names");
        }
        let identify = |entry: &Element, address: &str| {
            format!("{address} {}", entry.get("subnetMask").as_deref().unwrap_or("255.255.255.255"))
        };
        let shape = Shape { identify, ..Shape::new("add", "ipAddress") };
        let entries = section.children().filter(|it| !names_domain(it));
        self.edit_with(addresses, section, entries, shape, Self::address);

        let inherited = level.guards.addresses.as_deref();
        let allows_unlisted = self.flag(section, "allowUnlisted", inherited.is_none_or(|it| it.allows_unlisted));
        self.loader.report.rules.extend((!allows_unlisted).then(|| section.span()));
        let deny_status = self.choice(section, "denyAction", &DENY_ACTIONS).or(inherited.map(|it| it.deny_status));
        let lists = addresses.compile(|entries| AddressIndex::new(entries.iter().filter_map(|it| it.value).collect()));
        let security =
            IpSecurity { span: section.span(), allows_unlisted, deny_status: deny_status.unwrap_or(Some(403)), lists };
        level.guards.addresses = Some(Arc::new(security));
    }

    fn address(&mut self, entry: &Element) -> Option<AddressEntry> {
        self.leaf(entry, &["ipAddress", "subnetMask", "allowed", "domainName"]);
        let is_allowed = self.flag(entry, "allowed", false);
        let Ok(network) = entry.get("ipAddress")?.trim().parse::<IpAddr>() else {
            self.bad_value(entry, "ipAddress", "one IPv4 or IPv6 address; for a range, add `subnetMask`");
            return None;
        };
        let mask = match entry.get("subnetMask").as_deref().map(str::trim) {
            None | Some("" | "255.255.255.255") => Some(IpNet::from(network).netmask()),
            Some(mask) => mask.parse().ok().or_else(|| Some(IpNet::new(network, mask.parse().ok()?).ok()?.netmask())),
        };
        let Some(mask) = mask.filter(|mask: &IpAddr| mask.is_ipv4() == network.is_ipv4()) else {
            self.bad_value(entry, "subnetMask", "a mask such as 255.255.0.0, or a prefix length");
            return None;
        };
        self.loader.report.rules.extend((!is_allowed).then(|| entry.span()));
        Some(AddressEntry { span: entry.span(), network, mask, is_allowed })
    }

    pub fn request_filtering(&mut self, section: &Element, is_server_level: bool, guards: &mut Guards) {
        self.attributes(
            section,
            &["allowDoubleEscaping", "allowHighBitCharacters", "unescapeQueryString", "removeServerHeader"],
        );
        // IIS's lists of hidden names are not built in: they are this very section of the server's file.
        let mut own = if is_server_level { Filtering::hiding("", "") } else { Filtering::clone(&guards.filtering) };
        own.span = Some(section.span());
        self.loader.report.rules.push(section.span());
        own.allows_double_escaping = self.flag(section, "allowDoubleEscaping", own.allows_double_escaping);
        own.allows_high_bit = self.flag(section, "allowHighBitCharacters", own.allows_high_bit);
        own.unescapes_query = self.flag(section, "unescapeQueryString", own.unescapes_query);
        own.removes_server_header = self.flag(section, "removeServerHeader", own.removes_server_header);
        let known = [
            "requestLimits",
            "verbs",
            "fileExtensions",
            "hiddenSegments",
            "denyUrlSequences",
            "denyQueryStringSequences",
            "alwaysAllowedUrls",
            "alwaysAllowedQueryStrings",
            "filteringRules",
        ];
        for list in self.children(section, known).iter().flatten() {
            self.filtering_list(list, &mut own);
        }
        guards.filtering = Arc::new(own);
    }

    fn filtering_list(&mut self, list: &Element, own: &mut Filtering) {
        match list.name() {
            "requestLimits" => self.request_limits(list, own),
            "verbs" => self.listed(list, "verb", &mut own.verbs),
            "fileExtensions" => self.listed(list, "fileExtension", &mut own.extensions),
            "hiddenSegments" => self.edit_names(&mut own.hidden_segments, list, "segment"),
            "denyUrlSequences" => self.sequences(list, "sequence", &mut own.url_sequences),
            "denyQueryStringSequences" => self.sequences(list, "sequence", &mut own.query_sequences),
            "alwaysAllowedUrls" => return self.edit_names(&mut own.allowed_urls, list, "url"),
            "alwaysAllowedQueryStrings" => return self.edit_names(&mut own.allowed_queries, list, "queryString"),
            _ => self.edit(&mut own.rules, list, Shape::new("filteringRule", "name"), Self::filtering_rule),
        }
        let can_deny = |entry: &Element| {
            matches!(entry.name(), "add" | "filteringRule")
                && entry.get("allowed").is_none_or(|it| it.eq_ignore_ascii_case("false"))
        };
        self.loader.report.rules.extend(list.children().filter(can_deny).map(|entry| entry.span()));
    }

    fn request_limits(&mut self, limits: &Element, own: &mut Filtering) {
        self.attributes(limits, &["maxAllowedContentLength", "maxUrl", "maxQueryString"]);
        own.max_content_length = self.number(limits, "maxAllowedContentLength", own.max_content_length);
        own.max_url = self.number(limits, "maxUrl", own.max_url);
        own.max_query = self.number(limits, "maxQueryString", own.max_query);
        if let [Some(list)] = self.children(limits, ["headerLimits"]) {
            self.edit(&mut own.header_limits, &list, Shape::new("add", "header"), |reader, entry| {
                reader.leaf(entry, &["header", "sizeLimit"]);
                reader.loader.report.rules.push(entry.span());
                reader.required(entry, "sizeLimit").map_or(0, |_| reader.number(entry, "sizeLimit", 0))
            });
        }
    }

    fn listed(&mut self, list: &Element, key: &'static str, listed: &mut Listed) {
        self.attributes(list, &["allowUnlisted", "applyToWebDAV"]);
        listed.allows_unlisted = self.flag(list, "allowUnlisted", listed.allows_unlisted);
        let shape = if key == "verb" { Shape::new("add", key) } else { EXTENSIONS };
        self.edit(&mut listed.entries, list, shape, |reader, entry| {
            reader.leaf(entry, &[key, "allowed"]);
            reader.flag(entry, "allowed", true)
        });
    }

    fn sequences(&mut self, list: &Element, key: &'static str, sequences: &mut Sequences) {
        self.edit_names(&mut sequences.entries, list, key);
        sequences.compile();
    }

    fn filtering_rule(&mut self, entry: &Element) -> Arc<FilteringRule> {
        self.attributes(entry, &["name", "scanUrl", "scanQueryString", "scanAllRaw", "denyUnescapedPercent"]);
        let mut rule = FilteringRule {
            scans_url: self.flag(entry, "scanUrl", false),
            scans_query: self.flag(entry, "scanQueryString", false),
            scans_all_headers: self.flag(entry, "scanAllRaw", false),
            denies_bare_percent: self.flag(entry, "denyUnescapedPercent", true),
            headers: Collection::default(),
            extensions: Collection::default(),
            strings: Sequences::default(),
        };
        for list in self.children(entry, ["scanHeaders", "appliesTo", "denyStrings"]).iter().flatten() {
            match list.name() {
                "scanHeaders" => self.edit_names(&mut rule.headers, list, "requestHeader"),
                "appliesTo" => {
                    self.edit(&mut rule.extensions, list, EXTENSIONS, |it, entry| it.leaf(entry, &["fileExtension"]))
                }
                _ => self.sequences(list, "string", &mut rule.strings),
            }
        }
        Arc::new(rule)
    }
}
