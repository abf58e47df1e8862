//! The man page and the completion scripts.

use std::process::Command;

fn printed(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_rerail")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_man_page_has_every_command_with_its_flags_and_examples() {
    let page = printed(&["man"]);
    for command in ["SERVE", "CHECK", "EXPLAIN", "TEST", "REPLAY"] {
        assert!(page.contains(&format!(".SH \"RERAIL {command}\"")), "{command}");
    }
    assert!(page.contains(r"\-\-upstream\-timeout") && page.contains(r"rerail explain \-\-rules"));
}

#[test]
fn each_shell_completes_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(printed(&["completions", shell]).contains("upstream-timeout"), "{shell}");
    }
}
