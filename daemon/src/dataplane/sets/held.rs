//! The tables that one generation's programs use. They are pinned with it, and so last as long as it does.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use crate::dataplane::pins;
use crate::kernel::LiveTable;

/// The sets' names and limits as JSON, in the order of their numbers. A name could be too long for a file's.
const INDEX: &str = "sets";

#[derive(Default)]
pub(crate) struct HeldTables {
    /// Each set's name and `max`.
    pub(super) declared: Vec<(String, u32)>,
    pub tables: Vec<Arc<LiveTable>>,
}

impl HeldTables {
    pub(crate) fn pin(&self, directory: &Path) -> Result<()> {
        if self.tables.is_empty() {
            return Ok(());
        }
        for (number, table) in self.tables.iter().enumerate() {
            table.pin(&directory.join(file_name(number)))?;
        }
        pins::replace(&directory.join(INDEX), &serde_json::to_vec(&self.declared)?)
    }

    pub(crate) fn open(directory: &Path) -> Self {
        let open = || -> Result<Self> {
            let Some(index) = pins::read(&directory.join(INDEX))? else { return Ok(Self::default()) };
            let declared: Vec<_> = serde_json::from_slice(&index)?;
            let tables =
                (0..declared.len()).map(|number| LiveTable::open(&directory.join(file_name(number))));
            Ok(Self { tables: tables.map(|table| table.map(Arc::new)).collect::<Result<_, _>>()?, declared })
        };
        open().unwrap_or_else(|error| {
            tracing::warn!("the bans that rules have made are lost: {error:#}");
            Self::default()
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, u32, &Arc<LiveTable>)> {
        self.declared.iter().zip(&self.tables).map(|((name, max), table)| (&**name, *max, table))
    }
}

fn file_name(number: usize) -> String {
    format!("set-{number}")
}
