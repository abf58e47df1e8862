//! `rerail completions`.

use std::process::ExitCode;

use clap_complete::Shell;

use super::output::print;

const EXAMPLES: &str = "\
Examples:
  rerail completions bash > ~/.local/share/bash-completion/completions/rerail
  rerail completions fish > ~/.config/fish/completions/rerail.fish
  source <(rerail completions zsh)";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Completions {
    /// The shell that will read the script
    shell: Shell,
}

impl Completions {
    pub fn run(&self, mut command: clap::Command) -> ExitCode {
        // The generator panics if it cannot write, as to a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "rerail", &mut script);
        print(&String::from_utf8_lossy(&script));
        ExitCode::SUCCESS
    }
}
