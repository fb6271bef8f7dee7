//! A machine made of numbers, which can fail or die at any call.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;
use inplay_config::language::{Files, Snapshot};
use inplay_config::settings::Settings;

use crate::dataplane::{GenerationId, Trigger};
use crate::service::clock::Moment;
use crate::service::error::LoadError;
use crate::service::guard::{Machine, Ready, Result};
use crate::service::inputs::{Draft, Inputs, List, MarkedSettings};
use crate::service::ledger::Ledger;
use crate::service::revision::{Digest, Mark, Revision};

const LISTS: [&str; 2] = ["list0", "list1"];

/// All that packets can feel of a load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Effect {
    pub rules: u8,
    pub interface: u8,
    pub lists: [u8; 2],
}

impl Effect {
    /// Each file ends in its number.
    fn of(inputs: &Inputs) -> Self {
        let number = |text: &str| text.rsplit(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap();
        let of_file = |name: &str| number(inputs.files.text(name.as_ref()).unwrap());
        let interface = number(inputs.settings.interfaces[0].as_str());
        Self { rules: of_file("policy"), interface, lists: LISTS.map(of_file) }
    }
}

/// What the administrator's files hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Written {
    pub effect: Effect,
    /// Of the policy, the settings and the lists.
    pub comments: [u8; 3],
    pub is_broken: bool,
}

impl Written {
    fn list(&self, at: usize) -> String {
        format!("# {}\n192.0.2.{}", self.comments[2], self.effect.lists[at])
    }

    fn snapshot(&self) -> Snapshot {
        let (comment, rules) = (self.comments[0], self.effect.rules);
        let default = if self.is_broken { "dorp" } else { "drop" };
        let policy = format!(
            "default {default}\nset a = file \"list0\"\nset b = file \"list1\"\n\
             drop from @a to @b name \"{comment}\"\naccept ttl {rules}"
        );
        [("policy", policy), (LISTS[0], self.list(0)), (LISTS[1], self.list(1))].into_iter().collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// The call fails. A commit takes effect all the same, as one on a slow disk does.
    Failure,
    /// No call has any effect from this one on.
    Death,
}

#[derive(Default)]
pub(super) struct World {
    pub written: Written,
    pub is_by_hand: bool,
    pub boot: u32,
    pub seconds: u64,
    pub is_disk_full: bool,
    ledger: Option<String>,
    staged: Option<String>,
    stored: BTreeMap<Digest, (Settings, Snapshot)>,
    pub kernel: Option<(GenerationId, Effect)>,
    pub latest: GenerationId,
    /// A fault, and how many calls go well before it.
    pub fault: Option<(u32, Fault)>,
    pub has_struck: Option<Fault>,
    /// What has been built, and what of that put in force, since these were last taken.
    pub built: Vec<Effect>,
    pub switched: Vec<Effect>,
}

impl World {
    pub(super) fn ledger(&self) -> Ledger {
        self.ledger.as_ref().map_or_else(Ledger::default, |json| serde_json::from_str(json).unwrap())
    }

    pub(super) fn effect(&self) -> Option<Effect> {
        self.kernel.map(|(_, effect)| effect)
    }

    fn call(&mut self) -> Result {
        let strikes = self.fault.take_if(|(calls, _)| *calls == 0).map(|(_, fault)| fault);
        self.fault.iter_mut().for_each(|(calls, _)| *calls -= 1);
        self.has_struck = self.has_struck.or(strikes);
        let fails = strikes.is_some() || self.has_struck == Some(Fault::Death);
        if fails { Err(LoadError::Failed(anyhow!("a fault"))) } else { Ok(()) }
    }
}

impl Machine for World {
    type Table = ();
    type Generation = (GenerationId, Effect);

    fn origin(&self) -> &Path {
        Path::new(if self.is_by_hand { "policy" } else { "settings" })
    }

    fn is_service(&self) -> bool {
        !self.is_by_hand
    }

    fn now(&self) -> Moment {
        Moment { boot: self.boot.to_string(), since_boot_ms: self.seconds * 1000 }
    }

    fn date(&self) -> u64 {
        self.seconds
    }

    fn set_deadline(&mut self, _: Option<Moment>) {}

    fn read_settings(&mut self) -> Result<MarkedSettings> {
        self.call()?;
        let (interface, rate) = (self.written.effect.interface, self.written.comments[1] + 1);
        let text = format!("policy = 'policy'\ninterfaces = ['wan{interface}']\nlog.rate = {rate}");
        let path = if self.is_by_hand { "the command line" } else { "settings" }.into();
        Ok(MarkedSettings(
            Settings::parse(&text, "settings".as_ref())?,
            Mark { path, digest: Digest::of(text) },
        ))
    }

    fn read_policy(&mut self, settings: MarkedSettings) -> Result<Draft> {
        self.call()?;
        Draft::read(self.origin(), settings, Files::replay(self.written.snapshot()))
    }

    fn read_list(&mut self, path: &Path) -> Result<List> {
        self.call()?;
        Ok(List::new(path.into(), self.written.list(usize::from(path == Path::new(LISTS[1])))))
    }

    fn read_stored(&mut self, revision: &Revision) -> Result<Draft> {
        self.call()?;
        let (settings, files) = self.stored[&revision.digest()].clone();
        Draft::read(
            &revision.origin,
            MarkedSettings(settings, revision.settings.clone()),
            Files::replay(files),
        )
    }

    fn compile(&mut self, draft: Draft) -> Result<Ready<Self>> {
        self.call().map(|()| Ready { inputs: draft.inputs, table: Arc::new(()) })
    }

    fn stage(&mut self, ledger: &Ledger, inputs: Vec<Arc<Inputs>>) -> Result {
        self.call()?;
        if self.is_disk_full {
            return Err(anyhow!("no space").into());
        }
        self.stored
            .extend(inputs.iter().map(|it| (it.revision.digest(), (it.settings.clone(), it.files.clone()))));
        assert!(
            ledger.revisions().all(|it| self.stored.contains_key(&it.digest())),
            "a revision is not stored"
        );
        self.staged = Some(serde_json::to_string(ledger).unwrap());
        Ok(())
    }

    fn commit(&mut self) -> Result {
        let result = self.call();
        if self.has_struck != Some(Fault::Death) {
            self.ledger = Some(self.staged.take().unwrap());
        }
        result
    }

    fn is_attached(&self) -> bool {
        self.kernel.is_some()
    }

    fn in_force(&self) -> Vec<GenerationId> {
        self.kernel.iter().map(|(id, _)| *id).collect()
    }

    fn latest_generation(&self) -> GenerationId {
        self.latest
    }

    fn build(&mut self, id: GenerationId, ready: &Ready<Self>, _: Trigger) -> Result<Self::Generation> {
        self.call()?;
        self.latest = id;
        self.built.push(Effect::of(&ready.inputs));
        Ok((id, Effect::of(&ready.inputs)))
    }

    fn switch(&mut self, generation: Self::Generation) -> Result {
        self.call()?;
        self.kernel = Some(generation);
        self.switched.push(generation.1);
        Ok(())
    }

    fn discard(&mut self, _: Self::Generation) {}

    fn withdraw(&mut self) -> Result {
        self.call().map(|()| self.kernel = None)
    }
}
