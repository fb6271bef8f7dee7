//! Imports iptables and nftables rule sets.
//!
//! Two readers, [`iptables`] and [`nft`], produce one form, [`ruleset`]. [`narrow`] turns a rule's tests
//! into regions of the packet space, [`unfold`] a chain into a first-match list of them, and [`path`] all
//! the hooks into one list, with the [`replies`] to NAT and with what the rules [ask](asks). [`simplify`] tidies
//! that, [`emit`] writes it as a policy, and [`account`] says what became of the rest.
//!
//! Whatever is not understood may match any packet, or do anything to it. Such a doubt refuses an exact
//! import, and is settled on one side in an approximate one.
//!
//! [`convert()`] uses the whole language. [`from_iptables`] and [`from_nft`] keep to the types of
//! [`crate::policy`], in which fewer rule sets are exact.
#![allow(rustdoc::private_intra_doc_links)]

mod account;
mod asks;
mod clauses;
mod convert;
mod decisions;
mod emit;
mod host;
mod idioms;
mod interfaces;
mod iptables;
mod narrow;
mod nft;
mod path;
mod prover;
mod region;
mod replies;
mod report;
mod ruleset;
mod shut;
mod simplify;
mod states;
mod unfold;
mod values;
mod whereabouts;
mod words;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use host::{Local, Routes};
pub use nft::Listing;
pub use report::{Inexact, Note, Place, Report, Topic};
use serde::Serialize;
pub use shut::Shut;
pub use whereabouts::{Machine, Whereabouts};

use self::convert::Vocabulary;
use self::ruleset::Ruleset;
use crate::language;
use crate::policy::Policy;

/// A file, decoded.
#[derive(Clone, Debug)]
pub struct Input {
    pub path: Arc<Path>,
    pub text: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Means the same as the original, or is refused.
    #[default]
    Exact,
    /// Never drops what the original accepts.
    Permissive,
    /// Never accepts what the original drops.
    Strict,
}

/// The hook that judges every packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chain {
    Input,
    Forward,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub mode: Mode,
    pub chain: Option<Chain>,
    pub local: Vec<Local>,
    pub routes: Routes,
}

/// It displays as the text of the policy, with the origin of each rule in a comment.
#[derive(Debug)]
pub struct Import {
    pub policy: Policy,
    pub report: Report,
    comments: Vec<String>,
    default_comment: String,
}

/// Rule sets that are in force together.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rules {
    /// For each of iptables' back ends, the output of `iptables-save`, `ip6tables-save` and `ipset save`.
    pub iptables: Vec<Vec<Input>>,
    pub nft: Vec<Listing>,
}

/// An [`Import`] in the whole language, which displays in the same way.
#[derive(Debug)]
#[non_exhaustive]
pub struct Conversion {
    pub policy: language::Policy,
    pub report: Report,
    /// What a strict import keeps out, though the original may let it in.
    pub shut: Vec<Shut>,
    comments: Vec<String>,
    default_comment: String,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Input(#[from] crate::Error),
    #[error("{} of the original's lines cannot be carried over exactly", .0.inexact.len())]
    Inexact(Report),
    #[error(
        "the rule set is too large to unfold: it takes more than {} rules, or too much work",
        decisions::MAX_RULES
    )]
    TooLarge,
}

type Result<T> = std::result::Result<T, Error>;

impl Input {
    pub fn new(path: impl AsRef<Path>, text: impl Into<String>) -> Self {
        Self { path: path.as_ref().into(), text: text.into() }
    }

    pub fn read(path: &Path) -> std::result::Result<Self, crate::Error> {
        Ok(Self::new(path, crate::text::read(path)?))
    }
}

impl Rules {
    pub fn new(iptables: Vec<Vec<Input>>, nft: Vec<Listing>) -> Self {
        Self { iptables, nft }
    }
}

fn read<'a>(iptables: impl IntoIterator<Item = &'a [Input]>, nft: Option<&[Listing]>) -> Result<Ruleset> {
    let mut ruleset = Ruleset::default();
    iptables.into_iter().try_for_each(|inputs| iptables::read(inputs, &mut ruleset))?;
    nft.into_iter().try_for_each(|listings| nft::read(listings, &mut ruleset))?;
    ruleset.finish();
    Ok(ruleset)
}

/// Imports `rules`. The `machine` that has them, if it is at hand, settles what they leave open.
pub fn convert(rules: &Rules, options: &Options, machine: Option<&dyn Machine>) -> Result<Conversion> {
    let nft = Some(&rules.nft[..]).filter(|nft| !nft.is_empty() || rules.iptables.is_empty());
    convert::convert(
        &read(rules.iptables.iter().map(Vec::as_slice), nft)?,
        options,
        Vocabulary::Whole(machine),
    )
}

/// Imports the output of `iptables-save`, `ip6tables-save` and `ipset save`, in any order.
pub fn from_iptables(inputs: &[Input], options: &Options) -> Result<Import> {
    narrowly(&read([inputs], None)?, options)
}

/// Imports nftables rule sets, which all apply together.
pub fn from_nft(listings: &[Listing], options: &Options) -> Result<Import> {
    narrowly(&read([], Some(listings))?, options)
}

fn narrowly(ruleset: &Ruleset, options: &Options) -> Result<Import> {
    let Conversion { policy, report, comments, default_comment, .. } =
        convert::convert(ruleset, options, Vocabulary::First)?;
    let language::Policy { default, default_origin, order, rules, .. } = policy;
    let rules = rules.into_iter().map(TryInto::try_into).collect::<std::result::Result<_, _>>()?;
    let policy = Policy { default, default_origin, order, rules, expectations: Vec::new() };
    Ok(Import { policy, report, comments, default_comment })
}

impl Mode {
    fn heading(self) -> &'static str {
        match self {
            Self::Exact => "# Imported exactly.",
            Self::Permissive => "# Imported permissively: this never drops what the original accepts.",
            Self::Strict => "# Imported strictly: this never accepts what the original drops.",
        }
    }
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}\n# The default: {}", self.report.mode.heading(), self.default_comment)?;
        self.policy.annotated(|at| self.comments.get(at).cloned()).fmt(f)
    }
}

impl fmt::Display for Conversion {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.shut.iter().try_for_each(|shut| writeln!(f, "# Warning: {shut}."))?;
        writeln!(f, "{}\n# The default: {}", self.report.mode.heading(), self.default_comment)?;
        self.policy.annotated(|at| self.comments.get(at).cloned()).fmt(f)
    }
}
