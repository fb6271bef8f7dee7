//! What ships beside the binary is valid: the example policies, those in the manual, and the package's files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use inplay_config::settings::{DEFAULT_FILE, Settings};
use inplay_tests::{CommandExt, inplay};

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn files(directory: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(checkout().join(directory)).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension().is_some_and(|e| e == extension)).collect();
    assert!(!paths.is_empty(), "no .{extension} files in {directory}");
    paths
}

#[test]
fn example_policies_state_expectations_and_draw_no_warning() {
    for policy in [files("config/examples", "rules"), files("packaging", "rules")].concat() {
        let summary = inplay(["check", "--json"]).arg(&policy).json();
        assert_eq!(summary["warnings"], serde_json::json!([]), "{}", policy.display());
        assert!(fs::read_to_string(&policy).unwrap().contains("\nexpect "), "{}", policy.display());
        inplay(["lint"]).arg(&policy).succeed();
    }
}

/// Each block that is fenced as `rules`, with the line on which it opens.
fn fenced_policies(page: &str) -> Vec<(usize, String)> {
    let mut lines = page.lines().map(str::trim).zip(1..);
    std::iter::from_fn(|| {
        let (_, number) = lines.find(|&(line, _)| line == "```rules")?;
        let body = lines.by_ref().take_while(|&(line, _)| line != "```");
        Some((number, body.map(|(line, _)| format!("{line}\n")).collect()))
    })
    .collect()
}

#[test]
fn every_policy_in_the_manual_checks() {
    let mut checked = 0;
    for page in [files(".", "md"), files("docs", "md")].concat() {
        for (line, policy) in fenced_policies(&fs::read_to_string(&page).unwrap()) {
            let directory = tempfile::tempdir().unwrap();
            // The reader supplies the lists and included files that a policy names.
            for (keyword, contents) in [("file \"", "203.0.113.77\n"), ("include \"", "")] {
                for name in policy.split(keyword).skip(1).filter_map(|rest| rest.split('"').next()) {
                    assert!(
                        !name.starts_with(['/', '.']),
                        "{}:{line}: name files beside the policy",
                        page.display()
                    );
                    let path = directory.path().join(name);
                    fs::create_dir_all(path.parent().unwrap()).unwrap();
                    fs::write(path, contents).unwrap();
                }
            }
            let path = directory.path().join("policy.rules");
            fs::write(&path, policy).unwrap();
            let check = inplay(["check"]).arg(path).finish();
            assert_eq!(check.code, Some(0), "{}:{line}\n{}{}", page.display(), check.stdout, check.stderr);
            checked += 1;
        }
    }
    assert!(checked > 0, "the manual has no policies");
}

#[test]
fn the_packaged_settings_filter_nothing_and_their_comments_give_the_defaults() {
    let text = fs::read_to_string(checkout().join("packaging/inplay.toml")).unwrap();
    let uncommented =
        text.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    let uncommented = uncommented.collect::<Vec<_>>().join("\n");
    assert_ne!(uncommented.trim(), text.trim());
    for text in [text, uncommented] {
        assert_eq!(Settings::parse(&text, Path::new(DEFAULT_FILE)).unwrap(), Settings::default());
    }
}

#[test]
fn the_unit_is_exposed_no_more_than_three_in_ten() {
    let mut analyze = Command::new("systemd-analyze");
    analyze.args(["security", "--offline=true", "--threshold=30"]);
    analyze.arg(checkout().join("packaging/inplay.service")).succeed();
}

#[test]
fn every_command_has_a_manual_page_and_completions() {
    let share = tempfile::tempdir().unwrap();
    inplay(["generate"]).arg(share.path()).succeed();
    let read = |file: &str| fs::read_to_string(share.path().join(file)).expect(file);
    let completions = read("bash-completion/completions/inplay");
    let help = inplay(["--help"]).succeed();
    let listed = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let commands: Vec<_> =
        listed.map_while(|line| line.split_whitespace().next()).filter(|&name| name != "help").collect();
    assert!(commands.contains(&"stats"), "{help}");
    for command in commands {
        assert!(read(&format!("man/man8/inplay-{command}.8")).contains("EXIT STATUS"));
        assert!(completions.contains(&format!("inplay,{command})")), "{command}");
    }
    assert!(!completions.contains("inplay,generate)"));
}
