//! `rerail man`: one page for all the commands, made from their help.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Command;
use clap_mangen::Man;

use super::output::print;

const CLOSING: &str = "\
.SH \"EXIT STATUS\"
0 for success, 1 for a fault in the rules or a failed test, and 2 for wrong usage.
.SH SIGNALS
.TP
SIGHUP
Reload rules, certificates, pools and sites. If any file is bad, the old settings go on serving.
.TP
SIGUSR1
Reopen the access log.
.TP
SIGTERM, SIGINT
Stop accepting, finish open requests, and exit. A second one ends the process at once.
";

pub fn run(command: Command) -> ExitCode {
    let mut page = Vec::new();
    write_page(command, &mut page).expect("writing to memory cannot fail");
    print(&String::from_utf8_lossy(&page));
    ExitCode::SUCCESS
}

fn write_page(command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let whole = Man::new(command.clone());
    whole.render_title(page)?;
    // A flag must not be hyphenated.
    writeln!(page, ".nr HY 0\n.nh")?;
    whole.render_name_section(page)?;
    whole.render_synopsis_section(page)?;
    write_examples(&command, ".SH", page)?;
    for subcommand in command.get_subcommands() {
        let man = Man::new(subcommand.clone());
        let mut sections = Vec::new();
        man.render_description_section(&mut sections)?;
        man.render_synopsis_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        writeln!(page, ".SH \"RERAIL {}\"", subcommand.get_name().to_uppercase())?;
        page.extend(String::from_utf8_lossy(&sections).replace("\n.SH ", "\n.SS ").bytes());
        write_examples(subcommand, ".SS", page)?;
    }
    page.write_all(CLOSING.as_bytes())
}

/// Unfilled, and with plain hyphens and quotes, so that they can be pasted into a shell.
fn write_examples(command: &Command, heading: &str, page: &mut Vec<u8>) -> io::Result<()> {
    let Some(help) = command.get_after_help().map(ToString::to_string) else { return Ok(()) };
    writeln!(page, "{heading} EXAMPLES\n.nf")?;
    for line in help.lines().filter(|&line| line != "Examples:") {
        writeln!(page, r"\&{}", line.replace('\\', r"\e").replace('-', r"\-").replace('\'', r"\(aq"))?;
    }
    writeln!(page, ".fi")
}
