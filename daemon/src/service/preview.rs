//! What `reload --dry-run` compares. The daemon only reads the files; compiling and comparing are left
//! to the command, where they cost the daemon nothing and can be interrupted.

use std::sync::Arc;

use inplay_config::language::Policy;
use serde::{Deserialize, Serialize};

use super::error::LoadError;
use super::inputs::{Draft, Inputs};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Preview {
    pub(super) running: Arc<Inputs>,
    pub(super) proposed: Arc<Inputs>,
}

pub(crate) struct Comparison {
    pub running: Policy,
    pub proposed: Policy,
    pub warnings: Vec<String>,
}

impl Preview {
    /// Fails where a reload would refuse the files.
    pub(crate) fn compile(&self) -> Result<Comparison, LoadError> {
        let compiled = Draft::from(self.proposed.clone()).compile()?;
        let mut warnings = compiled.summary.warnings;
        warnings.extend(crate::dataplane::unfiltered_names(
            compiled.lowered.interfaces.mentioned(),
            &self.proposed.settings,
        ));
        let changed = self.changed_settings().map_err(anyhow::Error::from)?;
        if !changed.is_empty() {
            warnings.push(format!("these settings would change too: {}", changed.join(", ")));
        }
        Ok(Comparison { running: self.running.document()?.policy, proposed: compiled.policy, warnings })
    }

    fn changed_settings(&self) -> serde_json::Result<Vec<String>> {
        let (old, new) =
            (serde_json::to_value(&self.running.settings)?, serde_json::to_value(&self.proposed.settings)?);
        let keys = new.as_object().into_iter().flat_map(|settings| settings.keys());
        Ok(keys.filter(|key| old[key] != new[key]).cloned().collect())
    }
}
