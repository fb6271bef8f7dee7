//! A policy's tables, as maps that never change.

use std::os::fd::{AsFd, OwnedFd};

use inplay_common::classes::Header;
use inplay_common::field::Family;
use inplay_common::key::Key;
use inplay_diagram::classes;

use super::object::Value;
use super::{Error, map};
use crate::compile::{Script, Table};

pub(super) struct Tables([Frozen; 4]);

struct Frozen {
    /// The symbols of its address and of its size.
    symbols: [&'static str; 2],
    map: OwnedFd,
    bytes: u64,
    /// What the programs are specialised for.
    header: Vec<u8>,
}

impl Tables {
    pub(super) fn create(table: &Table, script: &Script) -> Result<Self, Error> {
        let create = |name, symbols, words: &[u64], header: usize| {
            let bytes = bytemuck::cast_slice(words);
            Ok(Frozen {
                symbols,
                map: map::frozen(name, bytes)?,
                bytes: bytes.len() as u64,
                header: bytes[..header].into(),
            })
        };
        let empty = classes::Table::empty();
        let classes = |family| table.classes(family).unwrap_or(&empty).words();
        Ok(Self([
            // Only the guard bits: the verifier would follow each root that it knew by itself.
            create("table", ["TABLE", "TABLE_BYTES"], table.split().words(), size_of::<Key>())?,
            create("classes4", ["CLASSES4", "CLASSES4_BYTES"], classes(Family::V4), size_of::<Header>())?,
            create("classes6", ["CLASSES6", "CLASSES6_BYTES"], classes(Family::V6), size_of::<Header>())?,
            create("script", ["SCRIPT", "SCRIPT_BYTES"], script.words(), 0)?,
        ]))
    }

    pub(super) fn symbols(&self) -> impl Iterator<Item = (&'static str, Value<'_>)> {
        self.0.iter().flat_map(|Frozen { symbols: [address, size], map, bytes, header }| {
            [(*address, Value::Fixed(map.as_fd(), header)), (*size, Value::Constant(*bytes))]
        })
    }
}
