//! `rerail explain`.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::process::ExitCode;

use clap::ArgGroup;
use ipnet::IpNet;

use super::output::{print, print_brief, print_failure, wants_colour};
use super::page;
use crate::config::{Built, ListenAddress, SiteSource};
use crate::engine::load::read_file;
use crate::http::arrival::parse_network;
use crate::workbench::explain::{Address, Explainer, HeaderLine, LOOPBACK, Question, USUAL_MOST_STEPS};
use crate::workbench::simulation::Reply;
use crate::workbench::terminal::{Screen, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail explain --rules .htaccess /old/page?id=7
  rerail explain --rules web.config --follow https://example.com/About.aspx
  rerail explain --rules apis/ -X PUT -H 'Content-Type: application/json' -d @order.json /orders/7
  rerail explain --config rerail.toml --client 10.1.2.3 --all --json https://example.com/admin
  rerail explain --rules /var/www/html --serve

The exit status is 1 if the rules do not load, or if --follow finds a loop.";

/// The page has its own form for the request.
const NOT_FOR_THE_PAGE: [&str; 12] = [
    "method",
    "header",
    "data",
    "client",
    "reply_status",
    "reply_header",
    "reply_body",
    "all",
    "follow",
    "follow_host",
    "show_secrets",
    "json",
];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("some_rules").args(["rules", "config", "map", "document_root"]).multiple(true).required(true)))]
pub struct Explain {
    /// A URL, or a path on http://www.example.com
    #[arg(required_unless_present = "serve")]
    url: Option<Address>,

    /// The method [default: GET, or POST with -d]
    #[arg(short = 'X', long = "request", value_name = "METHOD", help_heading = "Request")]
    method: Option<String>,

    /// A header, as 'Name: value'. Repeatable
    #[arg(short = 'H', long, value_name = "LINE", help_heading = "Request")]
    header: Vec<HeaderLine>,

    /// The body. @FILE reads it from a file and @- from stdin, less line ends as in curl. Several are joined by &
    #[arg(short, long, value_name = "DATA", help_heading = "Request")]
    data: Vec<String>,

    /// The address that the request comes from
    #[arg(long, value_name = "IP", default_value_t = LOOPBACK, help_heading = "Request")]
    client: IpAddr,

    /// Believe forwarding headers from this network, as serve would. Repeatable
    #[arg(long, value_name = "CIDR", value_parser = network, help_heading = "Request")]
    trusted_proxy: Vec<IpNet>,

    /// The status that the upstream is supposed to answer with
    #[arg(long, value_name = "CODE", default_value_t = 200, help_heading = "Upstream's reply")]
    #[arg(value_parser = clap::value_parser!(u16).range(200..1000))]
    reply_status: u16,

    /// A header of its reply. Repeatable [default: Content-Type: text/html, a Server and an X-Powered-By]
    #[arg(long, value_name = "LINE", help_heading = "Upstream's reply")]
    reply_header: Vec<HeaderLine>,

    /// The body of its reply, or @FILE
    #[arg(long, value_name = "DATA", help_heading = "Upstream's reply")]
    reply_body: Option<String>,

    /// Show why the other rules did not match too, and shorten nothing
    #[arg(long, help_heading = "Output")]
    all: bool,

    /// Follow redirects through the rules as a browser would, and report the chain or loop
    #[arg(short = 'L', long, help_heading = "Output")]
    follow: bool,

    /// Follow redirects to this host too, beside the URL's (with or without www.) and those in --config. Repeatable
    #[arg(long, value_name = "HOST", requires = "follow", help_heading = "Output")]
    follow_host: Vec<String>,

    /// Leave session data and credentials in the outcome, in place of ***
    #[arg(long, help_heading = "Output")]
    show_secrets: bool,

    /// Print JSON
    #[arg(long, help_heading = "Output")]
    json: bool,

    /// Show the workbench page in a browser, with no proxy, until Ctrl+C. It follows changes to the rule files
    #[arg(long, help_heading = "Page", conflicts_with_all = NOT_FOR_THE_PAGE)]
    serve: bool,

    /// Where the page listens [default: a free port on 127.0.0.1]
    #[arg(long, value_name = "ADDR", requires = "serve", help_heading = "Page")]
    listen: Option<ListenAddress>,

    #[command(flatten)]
    source: SiteSource,
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    parse_network(text).ok_or("expected an address, or a network such as 10.0.0.0/8")
}

/// The argument itself, or the file that it names after `@`.
fn content(argument: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match argument.strip_prefix('@') {
        None => Ok(argument.into()),
        Some("-") => std::io::stdin().read_to_end(&mut bytes).map(|_| bytes).map_err(|error| error.to_string()),
        Some(path) => read_file(path.as_ref()).map_err(|cause| format!("cannot read {path}: {cause}")),
    }
}

impl Explain {
    pub fn run(&self) -> ExitCode {
        self.explain().unwrap_or_else(|message| {
            print_failure(&message);
            ExitCode::from(2)
        })
    }

    fn explain(&self) -> Result<ExitCode, String> {
        let (Some(url), false) = (&self.url, self.serve) else {
            let address = self.listen.map_or(SocketAddr::new(LOOPBACK, 0), |listen| listen.0);
            return page::serve(address, self.url.as_ref(), &self.source, || self.load());
        };
        let question = self.question(url)?;
        let reply = self.reply()?;
        let built = self.load();
        let Some((_, plan)) = &built.result else {
            print_brief(&built, &self.source, |_| false);
            return Ok(ExitCode::FAILURE);
        };
        let explainer = Explainer {
            every_rule: self.all,
            most_steps: if self.all { usize::MAX } else { USUAL_MOST_STEPS },
            shows_secrets: self.show_secrets,
            follows: self.follow,
            own_hosts: &self.follow_host,
            reply,
            ..Explainer::new(plan)
        };
        let explanation = explainer.explain(question);
        print_brief(&built, &self.source, |file| explanation.passes(file.path()) || built.is_main_file(file));
        if self.json {
            print(&printable_json(&explanation));
        } else {
            let mut screen = Screen::new(wants_colour(&std::io::stdout()));
            explanation.write(&mut screen);
            print(&screen.finish());
        }
        Ok(if explanation.never_ends() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    fn load(&self) -> Built {
        let mut built = self.source.build_offline();
        if let Some((_, plan)) = &mut built.result {
            plan.trusted.0.extend(&self.trusted_proxy);
        }
        built
    }

    fn question(&self, url: &Address) -> Result<Question, String> {
        let mut pieces = Vec::new();
        for argument in &self.data {
            let piece: &mut Vec<u8> = pieces.push_mut(content(argument)?);
            piece.retain(|byte| !argument.starts_with('@') || !b"\r\n".contains(byte));
        }
        let body = (!pieces.is_empty()).then(|| pieces.join(&b'&'));
        Ok(Question::new(self.method.as_deref(), url.clone(), self.header.clone(), body, self.client))
    }

    fn reply(&self) -> Result<Reply, String> {
        let mut reply = Reply { status: self.reply_status, ..Reply::page() };
        reply.headers.retain(|(name, _)| !self.reply_header.iter().any(|line| line.is(name)));
        reply.headers.extend(self.reply_header.iter().map(|line| (line.name.clone(), line.value.clone())));
        reply.body = self.reply_body.as_deref().map_or(Ok(reply.body), content)?;
        Ok(reply)
    }
}
