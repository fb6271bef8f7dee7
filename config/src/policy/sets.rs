//! Named sets. `{ 80, 443 }` could be ports or VLANs, so the items of a set are read at its first use,
//! which also fixes its kind.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::Origin;
use super::item::Kind;
use super::lexer::{Lexer, Source, Token, expected, unquote};
use crate::limits::{DEPTH, ITEMS};
use crate::{Error, list, text};

#[derive(Default)]
pub(super) struct Sets {
    by_name: FxHashMap<Arc<str>, Arc<Set>>,
    /// How many items have been made, over all sets.
    items: usize,
}

pub(super) enum Body {
    /// One item or a list, which starts at this position.
    Written {
        source: Source,
        at: usize,
    },
    File {
        list: Source,
        allow_empty: bool,
    },
}

struct Set {
    name: Arc<str>,
    origin: Origin,
    body: Body,
    /// How many levels of sets are within.
    depth: usize,
    /// The kind's [`Kind::what`], and an `Arc<[T]>` of its items.
    read: OnceLock<(&'static str, Box<dyn Any + Send + Sync>)>,
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '-' | '.')
}

impl Sets {
    /// Defines `name` as the item or list that `lexer` is at, and moves past it.
    pub fn define_written(&mut self, lexer: &mut Lexer, name: Token, origin: Origin) -> Result<(), Error> {
        let body = Body::Written { source: lexer.source.clone(), at: lexer.position() };
        let mut depth = 0;
        each_token(lexer, |lexer, token| {
            if token.starts_with('@') {
                depth = depth.max(self.find(lexer, token)?.depth + 1);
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
        self.insert(lexer, Set { name: name.into(), origin, body, depth, read: OnceLock::new() }, name)
    }

    pub fn define(&mut self, lexer: &Lexer, name: Token, origin: Origin, body: Body) -> Result<(), Error> {
        self.insert(lexer, Set { name: name.into(), origin, body, depth: 0, read: OnceLock::new() }, name)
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
            Body::File { list, allow_empty } => {
                let items = list::parse(&list.text, &list.path, kind)?;
                if items.is_empty() && !allow_empty {
                    let help = "a failed download can leave a list empty; if that is fine for this one, \
                                write `allow-empty` after its file name in the policy";
                    return Err(Error::new("the list is empty").with_help(help).in_file(&list.path));
                }
                self.count(items.len()).map_err(|error| error.in_file(&list.path))?;
                Ok(items.into())
            }
            Body::Written { source, at } => {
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
            Err(lexer.blame(token, expected("a { list } or `file \"PATH\"`", token)))
        }
        token => visit(lexer, token),
    }
}
