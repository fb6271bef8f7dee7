//! Manual pages and shell completions, from the same definitions that parse the command line.

use std::path::Path;
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::Cli;

const EPILOGUE: &str = r#".SH "EXIT STATUS"
.TP
0
Success.
.TP
1
A finding, or a failure at run time.
.TP
2
The input or the usage is refused.
.SH FILES
.TP
.I /etc/inplay/inplay.toml
The settings.
.TP
.I /etc/inplay/policy.rules
The policy.
.TP
.I /usr/share/doc/inplay/
The manual, and example policies.
"#;

pub(super) fn write_all(share: &Path) -> io::Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &share.join("man/man8"))?;
    for (shell, file) in [
        (Shell::Bash, "bash-completion/completions/inplay"),
        (Shell::Zsh, "zsh/vendor-completions/_inplay"),
        (Shell::Fish, "fish/vendor_completions.d/inplay.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut public(), "inplay", &mut script);
        write(&share.join(file), &script)?;
    }
    Ok(())
}

/// The command line without its hidden commands, which completions would otherwise offer.
fn public() -> Command {
    let all = Cli::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    Command::new("inplay").version(env!("CARGO_PKG_VERSION")).subcommands(shown)
}

fn write_pages(command: &Command, directory: &Path) -> io::Result<()> {
    let man = Man::new(command.clone())
        .section("8")
        .source(concat!("inplay ", env!("CARGO_PKG_VERSION")))
        .manual("System Administration");
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(EPILOGUE.bytes());
    write(&directory.join(man.get_filename()), &page)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, directory))
}

fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    fs::write(path, contents)
}
