//! Named sets. `{ 80, 443 }` could be ports or VLANs, so the items of a set are read at its first use,
//! which also fixes its kind. That goes for `set NAME = live` too, which is also how a set of the one
//! interface named `live` is written.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::item::{self, Kind};
use super::lexer::{Lexer, Source, Token, expected, unquote};
use super::listed::ListFile;
use super::{LiveSet, Origin};
use crate::limits::{DEPTH, ITEMS, LIVE_ENTRIES, LIVE_SETS};
use crate::{Error, text};

#[derive(Default)]
pub(super) struct Sets {
    by_name: FxHashMap<Arc<str>, Arc<Set>>,
    /// How many items have been made, over all sets.
    items: usize,
    live: Vec<LiveSet>,
}

pub(super) enum Body {
    /// One item or a list, which starts at this position.
    Written {
        source: Source,
        at: usize,
    },
    File(Arc<ListFile>),
    /// The word `live`, which starts at this position.
    Live {
        source: Source,
        at: usize,
        has_max: bool,
    },
}

impl Body {
    fn can_hold<T>(&self, kind: &Kind<T>) -> bool {
        let Self::Live { has_max, .. } = self else { return true };
        kind.what == item::ADDRESS.what || kind.what == item::INTERFACE.what && !has_max
    }
}

struct Set {
    name: Arc<str>,
    origin: Origin,
    body: Body,
    /// How many levels of sets are within.
    depth: usize,
    /// The live sets within, or itself if it is one.
    live: Arc<[Arc<str>]>,
    /// The kind's [`Kind::what`], and an `Arc<[T]>` of its items.
    read: OnceLock<(&'static str, Box<dyn Any + Send + Sync>)>,
}

impl Set {
    fn new(name: Token, origin: Origin, body: Body) -> Self {
        Self { name: name.into(), origin, body, depth: 0, live: Arc::default(), read: OnceLock::new() }
    }
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '-' | '.')
}

impl Sets {
    /// Defines `name` as the item or list that `lexer` is at, and moves past it.
    pub fn define_written(&mut self, lexer: &mut Lexer, name: Token, origin: Origin) -> Result<(), Error> {
        let body = Body::Written { source: lexer.source.clone(), at: lexer.position() };
        let (mut depth, mut live) = (0, Vec::new());
        each_token(lexer, |lexer, token| {
            if token.starts_with('@') {
                let inner = self.find(lexer, token)?;
                depth = depth.max(inner.depth + 1);
                live.extend(inner.live.iter().cloned());
            } else if token.starts_with('"') {
                unquote(token).map_err(|error| lexer.blame(token, error))?;
            } else if token.contains(text::is_unprintable) {
                return Err(lexer.blame(token, Error::about(token, "has an invisible character")));
            }
            Ok(())
        })?;
        if depth > DEPTH {
            return Err(lexer.blame(name, Error::new(format!("sets are nested more than {DEPTH} deep"))));
        }
        live.sort_unstable();
        live.dedup();
        self.insert(lexer, Set { depth, live: live.into(), ..Set::new(name, origin, body) }, name)
    }

    /// Defines `name` by `live [max N]`, which `lexer` is at, and moves past that.
    pub fn define_live(&mut self, lexer: &mut Lexer, name: Token, origin: Origin) -> Result<(), Error> {
        let at = lexer.position();
        lexer.next();
        let (has_max, mut max) = (lexer.take("max"), LiveSet::DEFAULT_MAX);
        if has_max {
            let token = lexer.next();
            let given = item::number(token).filter(|max| (1..=LIVE_ENTRIES.into()).contains(max));
            let what = format!("a number of entries from 1 to {LIVE_ENTRIES}");
            max = given.ok_or_else(|| lexer.blame(token, expected(&what, token)))? as u32;
        }
        if self.live.len() == LIVE_SETS {
            let error = Error::new(format!("the policy has more than {LIVE_SETS} live sets, the limit"));
            return Err(lexer.blame(name, error));
        }
        let set = Set::new(name, origin.clone(), Body::Live { source: lexer.source.clone(), at, has_max });
        self.live.push(LiveSet { name: set.name.clone(), max, origin });
        self.insert(lexer, Set { live: Arc::new([set.name.clone()]), ..set }, name)
    }

    /// The live sets that the set of addresses `name` is or joins, if there are any.
    pub fn live_within(&self, name: &str) -> Option<Arc<[Arc<str>]>> {
        self.by_name.get(name).filter(|set| !set.live.is_empty()).map(|set| set.live.clone())
    }

    /// The name of the live set that `reference`, an `@name` token, must stand for.
    pub fn live(&mut self, lexer: &Lexer, reference: Token) -> Result<Arc<str>, Error> {
        if !matches!(self.find(lexer, reference)?.body, Body::Live { .. }) {
            let help = "only a set that is defined as `set NAME = live` can be added to";
            return Err(lexer.blame(reference, Error::about(reference, "is not a live set").with_help(help)));
        }
        self.items(lexer, reference, &item::ADDRESS).map(|(name, _)| name)
    }

    pub fn into_live(mut self) -> Vec<LiveSet> {
        let kind = |set: &LiveSet| self.by_name[&set.name].read.get().map(|(what, _)| *what);
        self.live.retain(|set| kind(set) != Some(item::INTERFACE.what));
        self.live
    }

    pub fn define(&mut self, lexer: &Lexer, name: Token, origin: Origin, body: Body) -> Result<(), Error> {
        self.insert(lexer, Set::new(name, origin, body), name)
    }

    fn insert(&mut self, lexer: &Lexer, set: Set, name: Token) -> Result<(), Error> {
        match self.by_name.insert(set.name.clone(), Arc::new(set)) {
            None => Ok(()),
            Some(first) => {
                Err(lexer
                    .blame(name, Error::about(name, format_args!("is already defined at {}", first.origin))))
            }
        }
    }

    /// The set's name, if `word` is one that lacks its `@`.
    pub fn has(&self, word: &str) -> bool {
        self.by_name.contains_key(word)
    }

    /// The name and the items of the set that `reference`, an `@name` token, stands for.
    pub fn items<T: Clone + Send + Sync + 'static>(
        &mut self,
        lexer: &Lexer,
        reference: Token,
        kind: &Kind<T>,
    ) -> Result<(Arc<str>, Arc<[T]>), Error> {
        let set = self.find(lexer, reference)?;
        let (what, items) = match set.read.get() {
            Some(read) => read,
            None if !set.body.can_hold(kind) => {
                let complaint = format!("is a live set, which holds addresses, and is used as {}", kind.what);
                return Err(lexer.blame(reference, Error::about(reference, complaint)));
            }
            None => {
                let items = self.read(&set.body, kind)?;
                set.read.get_or_init(|| (kind.what, Box::new(items)))
            }
        };
        match items.downcast_ref::<Arc<[T]>>() {
            Some(items) if *what == kind.what => Ok((set.name.clone(), items.clone())),
            _ => {
                let complaint = format!("is used as {what} before, and here as {}", kind.what);
                let error = Error::about(reference, complaint).with_help("a set holds one kind of item");
                Err(lexer.blame(reference, error))
            }
        }
    }

    fn find(&self, lexer: &Lexer, reference: Token) -> Result<Arc<Set>, Error> {
        let name = &reference[1..];
        self.by_name.get(name).cloned().ok_or_else(|| {
            let mut known: Vec<String> = self.by_name.keys().map(|name| format!("@{name}")).collect();
            known.sort();
            let error = Error::about(reference, "is not defined")
                .with_help("define a set before its first use: set NAME = { ... }")
                .suggesting(reference, known.iter().map(String::as_str));
            lexer.blame(reference, error)
        })
    }

    fn read<T: Clone + Send + Sync + 'static>(
        &mut self,
        body: &Body,
        kind: &Kind<T>,
    ) -> Result<Arc<[T]>, Error> {
        match body {
            Body::File(list) => {
                let items = list.read(kind)?;
                self.count(items.len()).map_err(|error| error.in_file(&list.source.path))?;
                Ok(items.into())
            }
            Body::Live { .. } if kind.what == item::ADDRESS.what => Ok(Arc::default()),
            Body::Written { source, at } | Body::Live { source, at, .. } => {
                let mut items = Vec::new();
                each_token(&mut Lexer::resume(source, *at), |lexer, token| {
                    if token.starts_with('@') {
                        let (_, inner) = self.items(lexer, token, kind)?;
                        self.count(inner.len()).map_err(|error| lexer.blame(token, error))?;
                        items.extend_from_slice(&inner);
                    } else {
                        let item = self.count(1).and_then(|()| (kind.parse)(token));
                        items.push(item.map_err(|error| lexer.blame(token, error))?);
                    }
                    Ok(())
                })?;
                Ok(items.into())
            }
        }
    }

    fn count(&mut self, items: usize) -> Result<(), Error> {
        self.items += items;
        if self.items > ITEMS {
            return Err(Error::new(format!("the policy's sets hold more than {ITEMS} items, the limit")));
        }
        Ok(())
    }
}

/// Visits the next token, or if that opens a list, each token in it.
fn each_token(
    lexer: &mut Lexer,
    mut visit: impl FnMut(&Lexer, Token) -> Result<(), Error>,
) -> Result<(), Error> {
    match lexer.next() {
        open @ "{" => {
            while let Some(token) = lexer.next_in_list(open)? {
                visit(lexer, token)?;
            }
            Ok(())
        }
        token @ ("" | "}" | "," | "=") => {
            Err(lexer.blame(token, expected("a { list }, `file \"PATH\"` or `live`", token)))
        }
        token => visit(lexer, token),
    }
}
