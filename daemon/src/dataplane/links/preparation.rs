//! Makes the attachments that a load will need ahead of it, vacant and a slice at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use inplay_config::settings::Mode;

use super::attachment::Site;
use super::attachments::Attachments;
use super::device::Device;
use super::rollout::Placement;
use super::slice::Slice;
use super::survey::Survey;
use super::{Needs, Trigger};
use crate::kernel::bpf::{AttachPoint, IfIndex};

#[derive(Default)]
pub(super) struct Preparation {
    /// What must not be swept away before the load.
    pub reserved: BTreeSet<Site>,
    /// What the load is to make of these is its own affair.
    pub failures: BTreeMap<Site, String>,
}

impl Preparation {
    pub(super) fn advance(
        &mut self,
        attachments: &mut Attachments,
        survey: &Survey,
        placements: &BTreeMap<IfIndex, Placement>,
        needs: Needs,
        slice: &mut Slice,
    ) {
        for wanted in &survey.wanted {
            let device = wanted.device;
            if needs.flows {
                self.reserve(attachments, device, AttachPoint::Egress, slice);
            }
            let stays_at_tc =
                placements.get(&device.index).is_some_and(|it| it.stays_at_tc(wanted, Trigger::Load));
            let point = if stays_at_tc { AttachPoint::Ingress } else { wanted.plan.point };
            // One mode of XDP cannot be attached beside the other.
            if !point.rival().is_some_and(|rival| attachments.has(device.at(rival))) {
                self.reserve(attachments, device, point, slice);
            }
            if wanted.mode == Mode::Auto && self.failures.contains_key(&device.at(point)) {
                self.reserve(attachments, device, AttachPoint::Ingress, slice);
            }
        }
        for port in &survey.ports {
            self.reserve(attachments, port.device, AttachPoint::Ingress, slice);
        }
    }

    fn reserve(
        &mut self,
        attachments: &mut Attachments,
        device: &Device,
        point: AttachPoint,
        slice: &mut Slice,
    ) {
        let site = device.at(point);
        self.reserved.insert(site);
        if !attachments.has(site) && !self.failures.contains_key(&site) && slice.admits() {
            let started = Instant::now();
            if let Err(error) = attachments.create_vacant(device, point) {
                self.failures.insert(site, format!("{error:#}"));
            }
            slice.charge(started);
        }
    }
}
