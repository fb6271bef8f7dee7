//! What `reload --dry-run` compares. The daemon only reads the files; compiling and comparing are left
//! to the command, where they cost the daemon nothing and can be interrupted.

use inplay_config::policy::Policy;
use serde::{Deserialize, Serialize};

use super::inputs::{Inputs, LoadError};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Preview {
    pub(super) running: Inputs,
    pub(super) proposed: Inputs,
}

pub(crate) struct Comparison {
    pub running: Policy,
    pub proposed: Policy,
    pub warnings: Vec<String>,
}

impl Preview {
    /// Fails where a reload would refuse the files.
    pub(crate) fn compile(&self) -> Result<Comparison, LoadError> {
        let compiled = self.proposed.compile(self.proposed.policy()?)?;
        let mut warnings = compiled.summary.warnings;
        warnings.extend(crate::dataplane::unfiltered_names(
            compiled.lowered.interfaces.mentioned(),
            &self.proposed.settings,
        ));
        let changed = self.changed_settings().map_err(anyhow::Error::from)?;
        if !changed.is_empty() {
            warnings.push(format!("these settings would change too: {}", changed.join(", ")));
        }
        Ok(Comparison { running: self.running.policy()?, proposed: compiled.policy, warnings })
    }

    fn changed_settings(&self) -> serde_json::Result<Vec<String>> {
        let (old, new) =
            (serde_json::to_value(&self.running.settings)?, serde_json::to_value(&self.proposed.settings)?);
        let keys = new.as_object().into_iter().flat_map(|settings| settings.keys());
        Ok(keys.filter(|key| old[key] != new[key]).cloned().collect())
    }
}
