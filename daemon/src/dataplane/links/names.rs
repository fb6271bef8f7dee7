//! Which devices the names in the settings and in the policy mean.
//!
//! A name without wildcards means the device that has it as its name or as an alternative name, as it does
//! for `ip`. A glob looks at names alone: udev gives alternative names unasked, and a glob that took them
//! in would filter devices that its author never saw.

use std::collections::BTreeSet;

use inplay_config::language::Interface;
use inplay_config::settings::{InterfacePattern, Mode, Settings};

use super::device::Device;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Naming {
    Exact,
    Glob,
}

pub(super) struct Patterns<'a> {
    exact: BTreeSet<&'a str>,
    globs: Vec<&'a InterfacePattern>,
}

impl<'a> Patterns<'a> {
    pub(super) fn new(patterns: &'a [InterfacePattern]) -> Self {
        let (globs, exact): (Vec<_>, Vec<_>) = patterns.iter().partition(|pattern| pattern.is_glob());
        Self { exact: exact.into_iter().map(InterfacePattern::as_str).collect(), globs }
    }

    pub(super) fn naming(&self, device: &Device) -> Option<Naming> {
        if device.names().any(|name| self.exact.contains(name)) {
            Some(Naming::Exact)
        } else {
            self.globs.iter().any(|glob| glob.matches(&device.name)).then_some(Naming::Glob)
        }
    }

    /// The patterns that mean none of `devices`.
    pub(super) fn unmatched(&self, devices: &[&Device]) -> BTreeSet<&'a str> {
        let names: BTreeSet<&str> = devices.iter().flat_map(|device| device.names()).collect();
        let globs = self.globs.iter().filter(|glob| !devices.iter().any(|device| glob.matches(&device.name)));
        let exact = self.exact.iter().filter(|name| !names.contains(**name));
        exact.copied().chain(globs.map(|glob| glob.as_str())).collect()
    }

    /// A warning if a glob would take in `device`, which none does, by an alternative name.
    pub(super) fn near_miss(&self, device: &Device) -> Option<String> {
        device.alternative_names.iter().find_map(|other| {
            let glob = self.globs.iter().find(|glob| glob.matches(other))?;
            Some(format!(
                "{} is not filtered: `{glob}` matches only its alternative name {other}, and a glob does not \
                 look at those",
                device.name
            ))
        })
    }

    /// The alternative name under which `in` is to know `device`, if any.
    ///
    /// The programs know a device by one name, so that has to match every mention that any of its names does.
    pub(super) fn alias(&self, device: &Device, mentioned: &[Interface]) -> Result<Option<String>, String> {
        if device.alternative_names.is_empty() {
            return Ok(None);
        }
        let matches = |mention: &Interface, name: &str| match mention {
            Interface::Named(other) => **other == *name,
            Interface::Prefixed(prefix) => name.starts_with(&**prefix),
        };
        let is_spelt_out = |name: &&str| {
            *name == device.name
                || self.exact.contains(name)
                || mentioned.iter().any(|it| matches!(it, Interface::Named(other) if **other == **name))
        };
        let names: Vec<&str> = device.names().filter(is_spelt_out).collect();
        let meant: Vec<_> =
            mentioned.iter().filter(|it| names.iter().any(|name| matches(it, name))).collect();
        match names.iter().find(|name| meant.iter().all(|mention| matches(mention, name))) {
            Some(name) => Ok((*name != device.name).then(|| (*name).into())),
            None => Err(format!(
                "{0}: the policy's `in` clauses know it by several of its names ({1}), and only those that match \
                 {0} hold; use one name throughout",
                device.name,
                names.join(", ")
            )),
        }
    }
}

pub(super) fn mode_of(device: &Device, settings: &Settings) -> Mode {
    let has_own_mode = |name: &&str| name.parse().is_ok_and(|name| settings.modes.contains_key(&name));
    settings.mode_of(device.names().find(has_own_mode).unwrap_or(&device.name))
}

/// What `in` clauses name and none of `devices` is called.
pub(super) fn absent_mentions(mentioned: &[Interface], devices: &[&Device]) -> Vec<Interface> {
    let all: BTreeSet<&str> = devices.iter().flat_map(|device| device.names()).collect();
    let primary: BTreeSet<&str> = devices.iter().map(|device| &*device.name).collect();
    let is_absent = |mention: &&Interface| match mention {
        Interface::Named(name) => !all.contains(&**name),
        Interface::Prefixed(prefix) => {
            !primary.range(&**prefix..).next().is_some_and(|name| name.starts_with(&**prefix))
        }
    };
    mentioned.iter().filter(is_absent).cloned().collect()
}

/// Warnings for what `in` clauses name and the settings do not, which no packet can match.
pub(crate) fn unfiltered_names(mentioned: &[Interface], settings: &Settings) -> Vec<String> {
    let patterns = Patterns::new(&settings.interfaces);
    let is_filtered =
        |name: &str| patterns.exact.contains(name) || patterns.globs.iter().any(|it| it.matches(name));
    let may_overlap = |prefix: &str| {
        settings.interfaces.iter().any(|name| {
            let fixed = name.as_str().split(['*', '?']).next().unwrap_or_default();
            fixed.starts_with(prefix) || (name.is_glob() && prefix.starts_with(fixed))
        })
    };
    let unfiltered = mentioned.iter().filter_map(|interface| match interface {
        Interface::Named(name) => (!is_filtered(name)).then(|| name.to_string()),
        Interface::Prefixed(prefix) => (!may_overlap(prefix)).then(|| format!("{prefix}*")),
    });
    unfiltered
        .map(|name| format!("the policy says `in {name}`, but that is not a filtered interface"))
        .collect()
}
