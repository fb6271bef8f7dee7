//! Policies. Includes and lists come from memory, so no input can reach the disk.
#![no_main]

use inplay_config::language::{Document, Files};
use inplay_fuzz::{accepted, assert_means, decoded};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = decoded(bytes) else { return };
    let files = [("p", text.as_str()), ("i", "accept dport 22\n"), ("/l", "192.0.2.0/24\n::1\n"), ("/e", "")];
    let files = || Files::replay(files.into_iter().collect());
    let Some(document) = accepted(Document::load_from("p", &mut files())) else { return };
    assert_means(&document.policy.to_string(), &document.policy);

    let kept = document.with_rules(|at| at % 2 == 0);
    let mut files =
        Files::replay(files().into_snapshot().files().chain([("kept".as_ref(), &*kept)]).collect());
    // A list that was named by a relative path now has an absolute one, which is not among the files.
    match Document::load_from("kept", &mut files) {
        Ok(fewer) => assert_eq!(fewer.policy.rules.len(), document.policy.rules.len().div_ceil(2)),
        Err(error) => assert!(error.to_string().contains("saved files"), "{error} in:\n{kept}"),
    }
});
