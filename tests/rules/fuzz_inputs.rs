//! Replays the fuzz targets' kept inputs: their seeds, and each input that once found a fault.

#[path = "../fuzz/src/lib.rs"]
mod targets;

use std::path::Path;

fn replay(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/inputs").join(target);
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        println!("{}", path.display());
        check(&std::fs::read(path).unwrap());
    }
}

#[test]
fn kept_inputs_pass_their_targets() {
    replay("conditions", targets::conditions::check);
    replay("fastcgi", targets::fastcgi::check);
    replay("framing", targets::framing::check);
    replay("index", targets::index::check);
    replay("loaders", targets::loaders::check);
    replay("logs", targets::logs::check);
    replay("passwords", targets::passwords::check);
    replay("patterns", targets::patterns::check);
    replay("ranges", targets::ranges::check);
    replay("urls", targets::urls::check);
}
