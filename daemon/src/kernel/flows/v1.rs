//! A pinned flow table of format version 1. It is only read, while its own programs may still write it.

use inplay_common::flow::Flow;
use inplay_common::flow::v1::{self, Bucket};

use crate::kernel::map::Array;
use crate::kernel::now;

/// The buckets, and one more value that starts with the version.
#[derive(Debug)]
pub struct FlowTableV1(Array);

impl FlowTableV1 {
    pub(super) fn new(array: Array) -> Option<Self> {
        // SAFETY: these are integers, and the one that is read never changes.
        let words = unsafe { array.view::<[u32; size_of::<Bucket>() / 4]>() };
        let is_ours = array.value_size() == size_of::<Bucket>() && words.last()?[0] == v1::VERSION;
        is_ours.then_some(Self(array))
    }

    pub(super) fn copy(&self) -> Vec<Flow> {
        // SAFETY: a bucket consists of atomic words.
        let (all, now) = (unsafe { self.0.view::<Bucket>() }, now());
        all[..all.len() - 1].iter().flat_map(|bucket| bucket.flows(now)).map(|slot| slot.flow()).collect()
    }
}
