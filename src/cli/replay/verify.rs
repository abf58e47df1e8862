//! The flags of `replay --verify`, and running it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgMatches, Args};
use indicatif::{ProgressBar, ProgressStyle};

use crate::cli::output::{counted, print_error};
use crate::config::SiteSource;
use crate::proxy::tls::Trust;
use crate::workbench::replay::{OldServer, Sample, ServerUrl, TestFile, Verification};
use crate::workbench::terminal::{printable, shell_word};

#[derive(Args)]
#[command(next_help_heading = "Verifying", about = None, long_about = None)]
pub struct VerifyOptions {
    /// Send each distinct GET and HEAD request to the running old server, and compare its answers with rerail's.
    /// Give it once for http and once for https, so that each request keeps its scheme
    #[arg(long, value_name = "URL", conflicts_with = "against")]
    pub verify: Vec<ServerUrl>,

    /// Write the answers on which both agree as a file for `rerail test`
    #[arg(long, value_name = "FILE", requires = "verify")]
    save: Option<PathBuf>,

    /// The most requests that the old server gets in a second
    #[arg(long, value_name = "N", default_value_t = 20, requires = "verify")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,

    /// How long the old server may take over one request
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = timeout, requires = "verify")]
    verify_timeout: Duration,

    /// Check the old server's certificate against these PEM certificates instead of the system's roots
    #[arg(long, value_name = "FILE", requires = "verify")]
    verify_ca: Option<PathBuf>,
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let is_sensible = |duration: &Duration| !duration.is_zero() && *duration <= Duration::from_secs(3600);
    humantime::parse_duration(text)
        .ok()
        .filter(is_sensible)
        .ok_or("expected a duration such as 30s, of an hour at most")
}

impl VerifyOptions {
    /// `None` without `--verify`.
    pub fn old_server(&self) -> Result<Option<OldServer>, String> {
        if self.verify.is_empty() {
            return Ok(None);
        }
        let trust = self.verify_ca.as_deref().map(Trust::from_file).transpose()?.unwrap_or_default();
        OldServer::new(&self.verify, trust, self.rate, self.verify_timeout).map(Some)
    }

    /// `matches` is the whole command line.
    pub fn run(&self, sample: Sample, most_listed: usize, matches: &ArgMatches) -> Result<Verification, String> {
        let test_file = self.save.as_deref().map(TestFile::create).transpose()?;
        if sample.probes.is_empty() {
            return Err("there is no GET or HEAD request to put to the old server".into());
        }
        let style = ProgressStyle::with_template("verifying {wide_bar} {pos} of {len}, {eta} left");
        let bar = ProgressBar::new(sample.probes.len() as u64).with_style(style.expect("the layout is valid"));
        let verified = sample.verify(most_listed, || bar.inc(1));
        bar.finish_and_clear();
        let mut verification = verified?;
        let as_given = source_arguments(matches, Path::to_path_buf);
        verification.arguments = as_given.iter().map(|argument| shell_word(argument)).collect();
        if let Some((test_file, path)) = test_file.zip(self.save.as_ref()) {
            save(test_file, path, &verification, matches)?;
        }
        Ok(verification)
    }
}

fn save(test_file: TestFile, path: &Path, verification: &Verification, matches: &ArgMatches) -> Result<(), String> {
    let note = if verification.cases.is_empty() {
        format!("note: no answer agrees, so {} is not written", path.display())
    } else {
        let arguments = source_arguments(matches, |path| from_folder(test_file.folder(), path));
        test_file.finish(&arguments, &verification.cases)?;
        format!("note: {} saved in {}", counted(verification.cases.len(), "case"), path.display())
    };
    print_error(&(printable(&note) + "\n"));
    Ok(())
}

/// Relative if it is below the folder, so that the two can be moved together.
fn from_folder(folder: &Path, path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_default();
    match absolute.strip_prefix(folder) {
        Ok(relative) if relative.as_os_str().is_empty() => ".".into(),
        Ok(relative) => relative.into(),
        Err(_) => absolute,
    }
}

/// The flags of `SiteSource` that the command line has, with their paths as `place` gives them.
fn source_arguments(matches: &ArgMatches, place: impl Fn(&Path) -> PathBuf) -> Vec<String> {
    let mut arguments = Vec::new();
    for flag in SiteSource::augment_args(clap::Command::default()).get_arguments() {
        let id = flag.get_id().as_str();
        let name = format!("--{}", flag.get_long().unwrap_or(id));
        if matches.value_source(id) != Some(clap::parser::ValueSource::CommandLine) {
            continue;
        }
        if matches.try_get_one::<bool>(id).is_ok() {
            arguments.push(name);
            continue;
        }
        let is_path = matches.try_get_one::<PathBuf>(id).is_ok();
        for value in matches.get_raw(id).into_iter().flatten() {
            let value = if is_path { place(Path::new(value)).into_os_string() } else { value.into() };
            arguments.push(format!("{name}={}", value.to_string_lossy()));
        }
    }
    arguments
}
