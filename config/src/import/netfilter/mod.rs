//! Imports iptables and nftables rule sets.
//!
//! Two readers, [`iptables`] and [`nft`], produce one form, [`ruleset`]. [`narrow`] turns a rule's tests
//! into regions of the packet space, [`unfold`] a chain into a first-match list of them, and [`path`] all
//! the hooks into one list. [`emit`] writes that as a policy, and [`account`] says what became of the rest.
//!
//! Whatever is not understood may match any packet, or do anything to it. Such a doubt refuses an exact
//! import, and is settled on one side in an approximate one.
#![allow(rustdoc::private_intra_doc_links)]

mod account;
mod clauses;
mod convert;
mod decisions;
mod emit;
mod host;
mod interfaces;
mod iptables;
mod narrow;
mod nft;
mod path;
mod region;
mod report;
mod ruleset;
mod unfold;
mod values;
mod words;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use host::{Local, Routes};
pub use nft::Listing;
pub use report::{Inexact, Note, Place, Report, Topic};
use serde::Serialize;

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

/// Imports the output of `iptables-save`, `ip6tables-save` and `ipset save`, in any order.
pub fn from_iptables(inputs: &[Input], options: &Options) -> Result<Import> {
    convert::convert(&iptables::read(inputs)?, options)
}

/// Imports nftables rule sets, which all apply together.
pub fn from_nft(listings: &[Listing], options: &Options) -> Result<Import> {
    convert::convert(&nft::read(listings)?, options)
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.report.mode {
            Mode::Exact => "# Imported exactly.\n",
            Mode::Permissive => "# Imported permissively: this never drops what the original accepts.\n",
            Mode::Strict => "# Imported strictly: this never accepts what the original drops.\n",
        })?;
        writeln!(f, "# The default: {}", self.default_comment)?;
        self.policy.annotated(|at| self.comments.get(at).cloned()).fmt(f)
    }
}
