//! What the fuzz targets share.
//!
//! The daemon's two readers are compiled in from their sources. Depending on the daemon would instrument
//! its runtime, netlink and terminal libraries too, which takes many times as long to build.

use std::fmt::Display;
use std::path::Path;

use inplay_config::import::netfilter::{Chain, Input, Mode, Options};
use inplay_config::language::Policy;
use miette::{Diagnostic, GraphicalReportHandler, GraphicalTheme};

#[path = "../../daemon/src/lower/mod.rs"]
#[allow(dead_code, unused_imports)]
pub mod lower;

#[path = "../../daemon/src/explain/mod.rs"]
#[allow(dead_code, unused_imports)]
pub mod explain;

pub fn path() -> &'static Path {
    Path::new("input")
}

pub fn decoded(bytes: &[u8]) -> Option<String> {
    inplay_config::text::decode(bytes.to_vec()).ok()
}

/// The value, if there is one. An error must render, and without an escape character.
pub fn accepted<T>(result: Result<T, impl Diagnostic>) -> Option<T> {
    let render = |error| {
        let mut report = String::new();
        let handler = GraphicalReportHandler::new_themed(GraphicalTheme::none());
        handler.render_report(&mut report, &error).expect("the error does not render");
        assert!(!report.contains('\x1b'), "{report:?}");
    };
    result.map_err(render).ok()
}

/// `text`, which was printed for `policy`, must be a policy that prints as that one does.
pub fn assert_means(text: &str, policy: &impl Display) {
    let again = Policy::parse(text, "printed").unwrap_or_else(|error| panic!("{error} in:\n{text}"));
    assert_eq!(again.to_string(), policy.to_string());
}

/// A rule set to import. Its length picks the options, so that any dump is a valid seed as it is.
pub fn netfilter(bytes: &[u8]) -> Option<(Input, Options)> {
    let mode = [Mode::Exact, Mode::Permissive, Mode::Strict][bytes.len() % 3];
    let chain = [Chain::Input, Chain::Forward][bytes.len() % 2];
    let options = Options { mode, chain: Some(chain), ..Options::default() };
    Some((Input { path: path().into(), text: decoded(bytes)? }, options))
}
