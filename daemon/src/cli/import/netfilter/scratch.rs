//! Has the user's own `nft` load a rule set and list it, in a network namespace that ends with it.
//!
//! `nft` is only ever run by `unshare`, so a `flush ruleset` in the file cannot reach the host's rules.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use anyhow::Context;
use inplay_config::import::netfilter::{Input, Listing};
use inplay_config::text;
use miette::miette;

use crate::cli::outcome::Failure;

/// Takes a directory and then the interfaces to make. nft wants those that a rule names by index to exist, and prints
/// an index as the name of whatever has it. So no interface here has both a small index and a name that could be read.
const SCRIPT: &str = r#"
work=$1; shift
command -v nft >/dev/null || exit 127
for name in $(sed -n 's/^ *\([^ :]*\):.*/\1/p' /proc/net/dev); do
    [ "$name" = lo ] || ip link set dev "$name" name "<$name>"
done
index=2000000000
for name; do
    index=$((index + 1))
    for kind in dummy bridge ifb; do ip link add name "$name" index $index type $kind 2>/dev/null && break; done ||
        ip link add name "$name" index $index type veth peer name "<$index>"
done
for file in "$work"/*.nft; do nft -I . -f "$file" || exit 3; done
nft -j -p list ruleset >"$work/json" && nft list ruleset >"$work/text" || exit 4
"#;
const NO_NFT: i32 = 127;
const NOT_LOADED: i32 = 3;

/// nft stops after ten errors, so a rule set with many interfaces takes several rounds.
const MAX_ROUNDS: usize = 100;
/// How many included files are searched for the lines of rules.
const MAX_INCLUDES: usize = 1000;

/// Loads `files` in order, and lists the result.
pub(super) fn list(files: Vec<Input>) -> Result<Listing, Failure> {
    let work = tempfile::tempdir().context("cannot make a temporary directory")?;
    // nft is given the decoded text, since it takes neither a byte-order mark nor CRLF.
    let copies: Vec<PathBuf> = (0..files.len()).map(|at| work.path().join(format!("{at:06}.nft"))).collect();
    for (copy, file) in copies.iter().zip(&files) {
        fs::write(copy, format!("{}\n", file.text)).context("cannot write a temporary file")?;
    }
    let directory = files[0].path.parent().filter(|parent| parent.is_dir()).unwrap_or(Path::new("."));
    let mut interfaces = BTreeSet::new();
    for round in 1.. {
        let output = run(work.path(), directory, &interfaces)?;
        let mut complaint = String::from_utf8_lossy(&output.stderr).into_owned();
        let known = interfaces.len();
        interfaces.extend(missing_interfaces(&complaint));
        for (copy, file) in copies.iter().zip(&files) {
            complaint = complaint.replace(&*copy.to_string_lossy(), &file.path.to_string_lossy());
        }
        let complaint: Vec<String> =
            complaint.lines().take(30).map(|line| text::abridged(&line.replace('\t', " "), 300)).collect();
        let complaint = complaint.join("\n");
        let help = if complaint.contains("xtables compat") {
            "these are the rules of iptables-nft: use `--from host`, or `--from iptables` with `iptables-save`"
        } else {
            "on a host that has the rules loaded, `--from host` needs no namespace"
        };
        match output.status.code() {
            Some(0) => break,
            Some(NOT_LOADED) if interfaces.len() > known && round < MAX_ROUNDS => {}
            Some(NOT_LOADED) => {
                return Err(Failure::Refused(miette!(help = help, "nft refuses the rule set:\n{complaint}")));
            }
            Some(NO_NFT) => {
                return Err(Failure::Failed(miette!(help = help, "reading nft's own syntax needs `nft`")));
            }
            _ => {
                let failure =
                    miette!(help = help, "cannot run nft in a network namespace of its own:\n{complaint}");
                return Err(Failure::Failed(failure));
            }
        }
    }
    let read = |name| {
        let bytes = fs::read(work.path().join(name)).context("cannot read what nft listed")?;
        anyhow::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    let json = Input { path: files[0].path.clone(), text: read("json")? };
    Ok(Listing { json, text: Some(read("text")?), files: with_included(&files, directory) })
}

/// A user's own often lacks the directories of these programs.
pub(super) fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_else(|| OsString::from("/usr/bin:/bin"));
    path.push(":/usr/sbin:/sbin");
    path
}

fn run(work: &Path, directory: &Path, interfaces: &BTreeSet<String>) -> anyhow::Result<Output> {
    let mut command = Command::new("unshare");
    if !nix::unistd::geteuid().is_root() {
        command.args(["--user", "--map-root-user"]);
    }
    command.args(["--net", "--", "sh", "-c", SCRIPT, "sh"]).arg(std::path::absolute(work)?).args(interfaces);
    command.current_dir(directory).env("PATH", search_path()).env("LC_ALL", "C").stdin(Stdio::null());
    command.output().context("cannot run `unshare`, which keeps nft away from this host's rules")
}

/// The names that nft's errors point at. Each error is a message, the line, and marks under the name.
fn missing_interfaces(complaint: &str) -> Vec<String> {
    let lines: Vec<&str> = complaint.lines().collect();
    let name = |error: &[&str]| {
        let is_about_device = error[0].contains("No such file or directory") && error[1].contains("device");
        (error[0].contains("Interface does not exist") || is_about_device).then_some(())?;
        let name = error[1].get(error[2].find('^')?..=error[2].rfind('^')?)?.trim_matches('"');
        (name.len() < 16 && !name.contains(char::is_whitespace)).then(|| name.to_owned())
    };
    lines.windows(3).filter_map(name).collect()
}

/// `files` and those that they include, as far as they can be found. Only line numbers depend on it.
fn with_included(files: &[Input], directory: &Path) -> Vec<Input> {
    let mut all = files.to_vec();
    let mut next = 0;
    while let Some(file) = all.get(next).filter(|_| all.len() < MAX_INCLUDES) {
        let patterns =
            file.text.lines().filter_map(|line| line.trim().strip_prefix("include")?.split('"').nth(1));
        let mut paths = Vec::new();
        for pattern in patterns.map(|pattern| directory.join(pattern)) {
            let (Some(parent), Some(name)) = (pattern.parent(), pattern.file_name()) else { continue };
            let wanted = wildmatch::WildMatch::new(&name.to_string_lossy());
            let entries = fs::read_dir(parent).into_iter().flatten().flatten();
            let found = entries.filter(|entry| wanted.matches(&entry.file_name().to_string_lossy()));
            paths.extend(
                found.map(|entry| entry.path()).filter(|path| path.is_file()).collect::<BTreeSet<_>>(),
            );
        }
        all.extend(paths.iter().filter_map(|path| Input::read(path).ok()));
        next += 1;
    }
    all
}
