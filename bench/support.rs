//! Timing side by side. Absolute times drift on a shared machine, so the contenders take turns
//! in short bursts and each is reported by its median.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use rerail::internals::{Decision, Dialect, Given, Request, RuleOptions, Rules, Scratch};

const ROUNDS: usize = 21;
const BURST: Duration = Duration::from_millis(10);

pub const BROWSER_HEADERS: &[&str] = &[
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.9",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: https://www.example.com/",
    "Cookie: session=6f1c2d9ab37e4c58; theme=dark",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
];

/// One operation, given a counter with which to vary its input.
pub type Contender<'a> = Box<dyn FnMut(usize) + 'a>;

/// The median nanoseconds for one operation of each contender.
pub fn race(mut contenders: Vec<Contender>) -> Vec<f64> {
    let mut samples = vec![Vec::new(); contenders.len()];
    let mut counters = vec![0; contenders.len()];
    for _ in 0..ROUNDS {
        for ((contender, samples), counter) in contenders.iter_mut().zip(&mut samples).zip(&mut counters) {
            let start = Instant::now();
            let first = *counter;
            while start.elapsed() < BURST {
                (*counter..*counter + 64).for_each(&mut *contender);
                *counter += 64;
            }
            samples.push(start.elapsed().as_nanos() as f64 / (*counter - first) as f64);
        }
    }
    samples.iter_mut().map(|samples| *samples.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1).collect()
}

/// Prints a Markdown table's header.
pub fn table(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

/// Rules loaded from generated files, and what loading them cost.
pub struct RuleSet {
    pub rules: Rules,
    pub load_time: Duration,
    /// The process's peak resident size during the load, in MB.
    pub peak_megabytes: u64,
    _folder: tempfile::TempDir,
}

impl RuleSet {
    /// `rules` names one of `files`, or a folder among them.
    pub fn load(dialect: Dialect, rules: &str, files: impl IntoIterator<Item = (impl AsRef<Path>, String)>) -> Self {
        Self::load_with(
            RuleOptions { rules: Some(rules.into()), dialect: Some(dialect), ..RuleOptions::default() },
            files,
        )
    }

    pub fn load_with(options: RuleOptions, files: impl IntoIterator<Item = (impl AsRef<Path>, String)>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        // Resets the kernel's record of the peak.
        _ = std::fs::write("/proc/self/clear_refs", "5");
        let start = Instant::now();
        let loaded = RuleOptions { base: folder.path().into(), ..options }.load();
        let load_time = start.elapsed();
        let peak_megabytes = peak_megabytes();
        assert!(loaded.rules.is_some(), "{}", loaded.diagnostics(false));
        Self { rules: loaded.rules.unwrap(), load_time, peak_megabytes, _folder: folder }
    }

    /// Decides the requests in turn. Each decision is first put to `is_right`, so that no wrong answer is timed.
    pub fn deciding<'a>(&'a self, requests: &'a [Request], is_right: impl Fn(&Decision) -> bool) -> Contender<'a> {
        let mut decision = Decision::default();
        let mut scratch = Scratch::default();
        for request in requests {
            self.rules.decide(request, &mut decision, &mut scratch, None);
            assert!(is_right(&decision), "wrong decision for {}", request.target_as_sent().escape_ascii());
        }
        // A proxy decides on a request that it has just parsed, so the same warm one is refilled.
        let mut warm = Request::default();
        let same_headers =
            |other: &Request| other.headers.iter().map(|it| it.value).eq(requests[0].headers.iter().map(|it| it.value));
        let headers_vary = !requests.iter().all(same_headers);
        warm.headers.clone_from(&requests[0].headers);
        warm.arrival = requests[0].arrival;
        Box::new(move |counter| {
            let request = &requests[counter % requests.len()];
            warm.set_line(request.method(), request.target_as_sent());
            if headers_vary {
                warm.headers.clone_from(&request.headers);
            }
            self.rules.decide(black_box(&warm), &mut decision, &mut scratch, None);
            black_box(&decision);
        })
    }
}

/// A browser's GET, with further header lines.
pub fn request(target: &str, headers: &[&str]) -> Request {
    let is_replaced = |line: &&str| headers.iter().any(|own| own.split(':').next() == line.split(':').next());
    let headers = headers.iter().copied().chain(BROWSER_HEADERS.iter().copied().filter(|line| !is_replaced(line)));
    Given { request: format!("GET {target}"), headers: headers.map(String::from).collect(), ..Given::default() }
        .parse()
        .unwrap()
}

/// A pronounceable word that no other number gives.
pub fn word(number: usize) -> String {
    const SYLLABLES: usize = 16 * 5;
    let scrambled = number.wrapping_mul(7_654_321) % SYLLABLES.pow(4);
    let syllable = |place: u32| scrambled / SYLLABLES.pow(place) % SYLLABLES;
    (0..4).map(syllable).flat_map(|at| [b"bcdfghklmnprstvz"[at / 5], b"aeiou"[at % 5]]).map(char::from).collect()
}

fn peak_megabytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kilobytes.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1000
}

/// So that one benchmark's memory does not count against the next.
pub fn run_in_own_process(name: &str) {
    assert!(std::process::Command::new(std::env::current_exe().unwrap()).arg(name).status().unwrap().success());
}
