use super::*;

fn parse(text: &str) -> Result<Settings, Error> {
    Settings::parse(text, "/etc/inplay/inplay.toml".as_ref())
}

/// The manual's reference is a version 1 file with every key at its default.
#[test]
fn the_reference_in_the_manual_gives_the_defaults() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/operations.md")).unwrap();
    let reference = manual.split("```toml\n").find(|block| block.starts_with("version = 1")).unwrap();
    let reference = reference.split("```").next().unwrap();
    assert_eq!(parse(reference).unwrap(), Settings::default());
    let keys = toml::to_string(&Settings::default()).unwrap();
    for (key, _) in keys.lines().filter_map(|line| line.split_once(" = ")) {
        assert!(reference.contains(&format!("\n{key} = ")) || key == "version", "{key} is not in the manual");
    }
}

#[test]
fn mistakes_are_refused_with_their_line() {
    for (text, reason) in [
        ("\ninterface = []", ":2: `interface` is not a setting here"),
        ("[flows.timeouts]\n\ntcp = '5m'", ":3: `tcp` is not a setting here"),
        ("interfaces = 'wan0'", ":1: invalid type"),
        ("interfaces = ['wan0 wan1']", "not one interface name"),
        ("interfaces = ['eth[01]']", "not one interface name"),
        ("interfaces = ['a-name-of-sixteen']", "longer than the 15 bytes"),
        ("mode = 'fast'", "not one of auto, native, generic, tc"),
        ("max_memory = '0'", "not a size"),
        ("flows.capacity = 0", "nonzero"),
        ("flows.timeouts.udp = '30'", "not a time"),
        ("flows.timeouts.udp = '0s'", "between a second and a year"),
        ("metrics.listen = '9464'", "socket address"),
        ("version = 2", "reads version 1"),
        ("mode = ", ":1: "),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.contains(reason), "{text}: {error}");
    }
}

#[test]
fn the_most_specific_pattern_sets_the_mode() {
    let settings =
        parse("mode = 'TC'\nmodes = { 'e*' = 'auto', 'eth*' = 'native', eth1 = 'generic' }").unwrap();
    let modes = ["wan0", "eno1", "eth0", "eth1"].map(|name| settings.mode_of(name));
    assert_eq!(modes, [Mode::Tc, Mode::Auto, Mode::Native, Mode::Generic]);
}

#[test]
fn settings_are_stored_without_loss() {
    let settings =
        parse("max_memory = '1.5MB'\nflows.timeouts.udp = '90s 500ms'\npolicy = 'own.rules'").unwrap();
    assert_eq!(settings.policy, Path::new("/etc/inplay/own.rules"));
    assert_eq!(
        serde_json::from_str::<Settings>(&serde_json::to_string(&settings).unwrap()).unwrap(),
        settings
    );
}

#[test]
fn paths_are_found_in_a_broken_utf16_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("inplay.toml");
    let text = "\u{feff}interfaces = 'wan0\r\n[paths]\r\nruntime = 'run'\r\ncolour = 1\r\n";
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_eq!(Settings::load(&file).unwrap_err().line(), Some(1));
    assert_eq!(Paths::salvage(&file), Paths { runtime: directory.path().join("run"), ..Paths::default() });
}
