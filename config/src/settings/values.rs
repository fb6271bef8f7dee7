//! The kinds of value that settings have, with the spellings that the file and the command line share.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Stores a type as its text.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}

/// An enum that is spelt as one word, in any letter case.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("{text:?} is not one of {}", [$($word),*].join(", "))),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }

        stored_as_text!($name);
    };
}

words! {
    /// Where in the kernel an interface is filtered.
    Mode {
        /// Native XDP where it works and sees everything, otherwise TC.
        Auto = "auto",
        Native = "native",
        Generic = "generic",
        Tc = "tc",
    }
}

words! {
    /// What may admit a policy to the memory budget.
    Admission {
        /// A bound, or failing that a build that stays within the budget.
        Build = "build",
        /// Only a bound.
        Bound = "bound",
    }
}

words! {
    /// The least severe messages that the daemon logs.
    LogLevel {
        Error = "error",
        Warn = "warn",
        Info = "info",
        Debug = "debug",
    }
}

/// The version of the settings format, which is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Version;

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(version: u32) -> Result<Self, String> {
        match version {
            1 => Ok(Self),
            _ => Err(format!("these settings are version {version}, and this inplay reads version 1")),
        }
    }
}

impl From<Version> for u32 {
    fn from(_: Version) -> Self {
        1
    }
}

/// A number of bytes, such as `256MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(bytesize::ByteSize(bytes)) if bytes > 0 => Ok(Self(bytes)),
            _ => Err(format!("{text:?} is not a size such as \"256MiB\"")),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 % (1 << 20) {
            0 => write!(f, "{}MiB", self.0 >> 20),
            _ => write!(f, "{}", self.0),
        }
    }
}

/// A time from a second to a year, such as `30s` or `5days`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(Duration);

impl Period {
    const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

    pub(super) const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn get(self) -> Duration {
        self.0
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(time) if (Duration::from_secs(1)..=Self::LONGEST).contains(&time) => Ok(Self(time)),
            Ok(_) => Err(format!("{text:?} is not between a second and a year")),
            Err(_) => Err(format!("{text:?} is not a time such as \"30s\", \"5m\" or \"2h\"")),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// An interface name, in which `*` stands for any text and `?` for any one character.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct InterfacePattern(String);

impl InterfacePattern {
    /// The kernel's limit on a name, in bytes.
    const LONGEST: usize = 15;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_glob(&self) -> bool {
        self.0.contains(['*', '?'])
    }

    pub fn matches(&self, name: &str) -> bool {
        wildmatch::WildMatch::new(&self.0).matches(name)
    }
}

impl FromStr for InterfacePattern {
    type Err = String;

    /// Refuses what can match no interface, since it would wait as pending for ever.
    fn from_str(text: &str) -> Result<Self, String> {
        let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:,[]{}".contains(c);
        if text.is_empty() || text.contains(forbidden) {
            Err(format!("{text:?} is not one interface name, with * and ? as the only wildcards"))
        } else if text.bytes().filter(|byte| *byte != b'*').count() > Self::LONGEST {
            Err(format!("{text:?} is longer than the {} bytes of an interface name", Self::LONGEST))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl fmt::Display for InterfacePattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

stored_as_text!(Size, Period, InterfacePattern);
