//! What a load does to packets, apart from how it is written.
//!
//! Someone whose policy was reverted adds a comment, or `log` to the rule that they suspect; a job fetches a
//! list with a new date on top. Every digest of a file then differs, and the policy would shut its author
//! out as before. So a load is also known by its *parts*, each a digest that such edits leave alone: the
//! rules, each setting that packets can feel, and the entries of each list.
//!
//! Parts are stored, so a change in how they are computed forgets what was reverted.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use inplay_config::language::Document;
use inplay_config::settings::Settings;
use rayon::prelude::*;
use serde_json::Value;

use super::revision::Digest;

/// The settings that no packet can feel.
const UNFELT: [&str; 8] =
    ["version", "policy", "max_memory", "admission", "log", "metrics", "control", "paths"];

#[derive(Clone, Debug, Default)]
pub(super) struct Gist {
    rules: Digest,
    /// The entries of each list file.
    pub lists: BTreeMap<PathBuf, Digest>,
}

#[derive(Clone, Debug)]
pub(super) struct Part {
    pub kind: PartKind,
    pub digest: Digest,
    /// The file to name when this part is refused.
    pub file: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PartKind {
    Rules,
    Setting,
    List,
    /// The rules with all settings. Parts that are each harmless can be ruinous together.
    RulesAndSettings,
    /// One list with the rules and all settings.
    ListInUse,
}

impl PartKind {
    pub(super) fn is_list(self) -> bool {
        matches!(self, Self::List | Self::ListInUse)
    }

    pub(super) fn is_combination(self) -> bool {
        matches!(self, Self::RulesAndSettings | Self::ListInUse)
    }
}

impl Gist {
    /// `text` gives the content of a list.
    pub(super) fn of<'a>(document: &Document, text: impl Fn(&Path) -> &'a str) -> Self {
        // A file that is included too counts as rules: a job must not replace it.
        let texts = document.texts();
        let lists = document.lists().into_iter().filter(|list| !texts.contains(list));
        Self { rules: rules(document), lists: lists.map(|list| (list.into(), entries(text(list)))).collect() }
    }

    /// The single parts first, then the combinations.
    pub(super) fn parts(&self, settings: &Settings, settings_file: &Path) -> Vec<Part> {
        let part = |kind, file: &Path, text: &str| Part { kind, digest: Digest::of(text), file: file.into() };
        let (felt, usual) = (felt_settings(settings), felt_settings(&Settings::default()));
        // Without the defaults, so that a setting which a later version adds changes nothing.
        let chosen: Vec<&str> = felt.iter().filter(|it| !usual.contains(it)).map(String::as_str).collect();
        let both = format!("{}\n{}", self.rules.as_str(), chosen.join("\n"));
        let lists =
            || self.lists.iter().map(|(path, it)| (path, format!("{} {}", it.as_str(), path.display())));

        let mut parts = vec![part(PartKind::Rules, &settings.policy, self.rules.as_str())];
        parts.extend(felt.iter().map(|setting| part(PartKind::Setting, settings_file, setting)));
        parts.extend(lists().map(|(path, list)| part(PartKind::List, path, &list)));
        parts.push(part(PartKind::RulesAndSettings, &settings.policy, &both));
        parts.extend(lists().map(|(path, list)| part(PartKind::ListInUse, path, &format!("{both}\n{list}"))));
        parts
    }
}

/// Leaves out comments, layout, names, `log`, `expect`, and which file a statement stands in.
fn rules(document: &Document) -> Digest {
    let policy = &document.policy;
    let set = |mut words: Vec<&str>| {
        words[1..].sort_unstable();
        words.join(" ").to_lowercase()
    };
    let mut lines: Vec<String> = document.set_statements().into_iter().map(set).collect();
    lines.sort_unstable();
    lines.push(format!("{} {:?}", policy.default, policy.order));
    lines.par_extend(policy.rules.par_iter().map(|rule| {
        let mut bare = rule.clone();
        (bare.name, bare.log) = (None, false);
        bare.identity()
    }));
    Digest::of(lines.join("\n"))
}

/// Of a list's lines, in any order and without their comments. In a table or a JSON document, a date is
/// no comment and a semicolon starts none, so there it is of the addresses.
pub(super) fn entries(list: &str) -> Digest {
    if let Some(mut entries) = inplay_config::list::embedded_entries(list) {
        entries.par_sort_unstable();
        entries.dedup();
        return Digest::of(entries.par_iter().map(|entry| format!("{entry}\n")).collect::<String>());
    }
    let lines = list.lines().map(|line| line.split(['#', ';']).next().unwrap_or_default().trim());
    let mut lines: Vec<&str> = lines.filter(|line| !line.is_empty() && !line.starts_with("//")).collect();
    lines.par_sort_unstable();
    lines.dedup();
    Digest::of(lines.join("\n"))
}

/// A line for each value, and for each item of an array: `wan0` stays a part when `wan1` joins it.
fn felt_settings(settings: &Settings) -> Vec<String> {
    fn flatten(key: &str, value: &Value, lines: &mut Vec<String>) {
        match value {
            Value::Object(table) => {
                table.iter().for_each(|(inner, value)| flatten(&format!("{key}.{inner}"), value, lines))
            }
            Value::Array(items) => {
                let mut items: Vec<String> = items.iter().map(Value::to_string).collect();
                items.sort_unstable();
                lines.push(format!("{key} = [{}]", items.join(", ")));
                lines.extend(items.iter().map(|item| format!("{key} has {item}")));
            }
            _ => lines.push(format!("{key} = {value}")),
        }
    }
    // Only a path that is not UTF-8 has no JSON, and none is felt.
    let settings = Settings { policy: PathBuf::new(), paths: Default::default(), ..settings.clone() };
    let table = serde_json::to_value(settings).unwrap_or_default();
    let mut lines = Vec::new();
    for (key, value) in
        table.as_object().into_iter().flatten().filter(|(key, _)| !UNFELT.contains(&key.as_str()))
    {
        flatten(key, value, &mut lines);
    }
    lines.sort_unstable();
    lines
}

#[cfg(test)]
mod tests {
    use inplay_config::language::Files;

    use super::*;

    const POLICY: &str =
        "default drop\nset a = { 1, 2 }\nset l = file \"list\"\naccept proto tcp dport @a from @l\n";
    const LIST: &str = "192.0.2.1\n192.0.2.2\n";
    const SETTINGS: &str = "interfaces = ['wan0', 'wan1']";

    fn whole(policy: &str, list: &str, settings: &str) -> Digest {
        let files = [("policy", policy), ("list", list), ("more", "accept from @l dport @a proto 6")];
        let document =
            Document::load_from("policy", &mut Files::replay(files.into_iter().collect())).unwrap();
        let settings = Settings::parse(settings, "settings".as_ref()).unwrap();
        Gist::of(&document, |_| list).parts(&settings, "settings".as_ref()).pop().unwrap().digest
    }

    #[test]
    fn only_what_packets_feel_counts() {
        let plain = whole(POLICY, LIST, SETTINGS);
        for same in [
            format!("# tried on Monday\n{POLICY}\nexpect drop proto udp\n"),
            POLICY.replace("@l\n", "@l log name \"suspect\"\n").replace("accept", "  ACCEPT"),
            POLICY.replace("{ 1, 2 }", "{ 2 # two\n 1 }"),
            POLICY.replace("accept proto tcp dport @a from @l", "include \"more\""),
        ] {
            assert_eq!(whole(&same, LIST, SETTINGS), plain, "{same}");
        }
        assert_eq!(whole(POLICY, "; Tuesday\n192.0.2.2 # two\n\n192.0.2.1", SETTINGS), plain);
        assert_eq!(whole(POLICY, LIST, "interfaces = ['wan1', 'wan0']\nlog.level = 'debug'"), plain);

        for (old, new) in [("1, 2", "1, 3"), ("tcp", "udp"), ("drop", "reject"), ("@l\n", "@l limit 1/s\n")] {
            assert_ne!(whole(&POLICY.replace(old, new), LIST, SETTINGS), plain, "{new}");
        }
        assert_ne!(whole(POLICY, "192.0.2.1", SETTINGS), plain);
        assert_ne!(whole(POLICY, LIST, "interfaces = ['wan0']"), plain);
    }

    #[test]
    fn a_table_or_a_document_is_known_by_its_addresses() {
        for list in ["seen;ip\nMonday;192.0.2.1", r##"{"note": "#Monday", "ips": ["192.0.2.1"]}"##] {
            assert_eq!(entries(&list.replace("Monday", "Tuesday")), entries(list));
            assert_ne!(entries(&list.replace("2.1", "2.2")), entries(list));
        }
    }

    #[test]
    fn stored_parts_keep_their_meaning() {
        assert_eq!(
            whole(POLICY, LIST, SETTINGS).as_str(),
            "e835739c17b09d4a40dcfd6e6dfa259ad66781d85868416582377f58d955dd48"
        );
    }
}
