//! `rerail explain --serve`: the page alone, with rules that are loaded again whenever their files change.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::output::{load_errors, print, print_brief};
use super::watch::{Reach, Watch};
use crate::admin::{self, Page, Port};
use crate::config::{Built, SiteSource};
use crate::http::escape::{ByteSet, Escaper};
use crate::workbench::explain::Address;

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// Runs until the process is ended. The page starts by explaining `url`.
pub fn serve(
    address: SocketAddr,
    url: Option<&Address>,
    source: &SiteSource,
    load: impl Fn() -> Built,
) -> Result<ExitCode, String> {
    let began = SystemTime::now();
    let built = load();
    print_brief(&built, source, |_| false);
    let errors = load_errors(&built, source);
    let Some((_, plan)) = built.result else { return Ok(ExitCode::FAILURE) };
    let page = Arc::new(Page::new(Arc::new(plan), built.recipes, errors));
    let mut watch = Watch::new(Reach::Everything, built.files, began);

    let unusable = |error| format!("cannot listen on {address}: {error}");
    let listener = TcpListener::bind(address).map_err(unusable)?;
    let link = link(listener.local_addr().map_err(unusable)?, url);
    admin::start(listener, Port { names: Vec::new(), page: Arc::clone(&page), running: None }).map_err(unusable)?;
    print(&format!("The page is at {link}\nPress Ctrl+C to stop.\n"));
    open_in_browser(&link);
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        if !watch.has_changed() {
            continue;
        }
        let began = SystemTime::now();
        let built = load();
        page.show_errors(load_errors(&built, source));
        if let Some((_, plan)) = built.result {
            page.show(Arc::new(plan), built.recipes);
        }
        watch = Watch::new(Reach::Everything, built.files, began);
    }
}

fn link(address: SocketAddr, url: Option<&Address>) -> String {
    let mut link = format!("http://{address}/").into_bytes();
    if let Some(url) = url {
        link.extend_from_slice(b"#url=");
        Escaper::keeping(ByteSet::UNRESERVED.with(b":/")).escape(url.to_string().as_bytes(), &mut link);
    }
    String::from_utf8_lossy(&link).into()
}

/// Only for a person at a desktop. The link has been printed, so a failure does not matter.
fn open_in_browser(link: &str) {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some());
    if has_desktop && std::io::stdout().is_terminal() {
        let mut command = Command::new("xdg-open");
        command.arg(link).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        std::thread::spawn(move || command.status());
    }
}
