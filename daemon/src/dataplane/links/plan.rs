//! Where an interface should be filtered, and why. No I/O.

use inplay_config::policy::Interface;
use inplay_config::settings::{Mode, Settings};

use super::device::Device;
use super::offload::Stripping;
use crate::kernel::bpf::AttachPoint;

/// What a generation asks of its interfaces.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The policy has a `vlan` clause.
    pub vlan: bool,
    pub reject: bool,
    /// Flows are recorded.
    pub flows: bool,
}

/// What is known of an interface besides its [`Device`].
#[derive(Clone, Debug, Default)]
pub(super) struct Circumstances {
    pub stripping: Stripping,
    /// Whether a VLAN device takes frames from it.
    pub carries_vlans: bool,
    /// Another's XDP program, described.
    pub foreign_xdp: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    pub hook: AttachPoint,
    pub reason: String,
    /// Whether the settings ask for a mode that `reason` rules out. `hook` is then the safe stand-in.
    pub refused: bool,
    pub strips_tags: bool,
    pub warning: Option<String>,
}

/// Whether the settings name `device`. A glob leaves out the loopback: few who write `*` mean to cut
/// the host off from itself.
pub(super) fn is_wanted(device: &Device, settings: &Settings) -> bool {
    settings
        .interfaces
        .iter()
        .any(|name| name.matches(&device.name) && !(device.is_loopback && name.is_glob()))
}

pub(super) fn plan(device: &Device, mode: Mode, needs: Needs, around: &Circumstances) -> Plan {
    let name = &device.name;
    let at = |hook, reason: &str| Plan {
        hook,
        reason: reason.into(),
        refused: false,
        strips_tags: around.stripping.customer,
        warning: None,
    };
    let needs_tags = needs.vlan || (around.carries_vlans && (needs.flows || needs.reject));
    let against_xdp = if !device.has_ethernet {
        Some("it has no Ethernet header".to_owned())
    } else if let Some(program) = &around.foreign_xdp {
        Some(format!("{program} is attached, and inplay does not evict it"))
    } else if needs_tags && around.stripping.customer {
        Some(format!(
            "receive offload strips VLAN tags before XDP, and the policy needs them; \
             `ethtool -K {name} rxvlan off` keeps them"
        ))
    } else {
        None
    };
    let against_native = match &*device.kind {
        "bond" | "team" => Some("on a bond, native XDP sees the members and not the bond"),
        "bridge" => Some("a bridge has no native XDP"),
        "vlan" => Some("a VLAN device has no native XDP"),
        _ => None,
    };
    let mut plan = match (mode, against_xdp.as_deref(), against_native) {
        (Mode::Tc, ..) => at(AttachPoint::Ingress, "as set"),
        (Mode::Auto, None, Some(reason)) | (Mode::Auto, Some(reason), _) => at(AttachPoint::Ingress, reason),
        (Mode::Native, None, Some(reason)) | (_, Some(reason), _) => Plan {
            refused: true,
            ..at(AttachPoint::Ingress, &format!("mode {mode} cannot be used: {reason}"))
        },
        (Mode::Auto, ..) if needs.reject && device.kind == "veth" => at(
            AttachPoint::Ingress,
            "on a veth, the answers of `reject` from native XDP are lost unless the peer has GRO on",
        ),
        (Mode::Auto, ..) => at(AttachPoint::Native, "the driver supports it"),
        (Mode::Native, ..) => at(AttachPoint::Native, "as set"),
        (Mode::Generic, ..) => at(AttachPoint::Generic, "as set"),
    };
    if plan.hook != AttachPoint::Ingress && needs_tags && around.stripping.service {
        plan.warning = Some(format!(
            "{name} strips 802.1ad tags before XDP; if the link has any, run \
             `ethtool -K {name} rx-vlan-stag-hw-parse off`"
        ));
    }
    if plan.hook == AttachPoint::Native && needs.reject && device.kind == "veth" {
        plan.warning = Some(format!(
            "the answers of `reject` on {name} are lost unless its peer has GRO on (`ethtool -K PEER gro on`), \
             or on Linux 6.1 runs an XDP program"
        ));
    }
    plan
}

/// Warnings for what `in` clauses name and the settings do not, which no packet can match.
pub(crate) fn unfiltered_names(mentioned: &[Interface], settings: &Settings) -> Vec<String> {
    let may_overlap = |prefix: &str| {
        settings.interfaces.iter().any(|name| {
            let fixed = name.as_str().split(['*', '?']).next().unwrap_or_default();
            fixed.starts_with(prefix) || (name.is_glob() && prefix.starts_with(fixed))
        })
    };
    let unfiltered = mentioned.iter().filter_map(|interface| match interface {
        Interface::Named(name) => (!settings.filters(name)).then(|| name.to_string()),
        Interface::Prefixed(prefix) => (!may_overlap(prefix)).then(|| format!("{prefix}*")),
    });
    unfiltered
        .map(|name| format!("the policy says `in {name}`, but that is not a filtered interface"))
        .collect()
}

/// Why `device` cannot be filtered beside the others of `wanted`, if so.
pub(super) fn stacking(device: &Device, all: &[Device], wanted: &[&Device]) -> Option<String> {
    let upper =
        device.uppers(all).into_iter().find(|upper| wanted.iter().any(|it| it.index == upper.index))?;
    let (lower, kind, upper_name) = (&device.name, &upper.kind, &upper.name);
    let hint = match &**kind {
        "vlan" => format!("filter only {lower} and match on `vlan`, or only the VLAN devices"),
        _ => format!("filter only {upper_name}, or only what is under it"),
    };
    Some(format!("{upper_name} ({kind}) is on top of {lower}, so a frame would be judged twice; {hint}"))
}

/// Explains an errno from attaching to XDP, which is all that the kernel gives.
pub(super) fn xdp_failure(device: &Device, error: &std::io::Error) -> String {
    let name = &device.name;
    match error.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => "another XDP program is attached to it or to its bond".into(),
        Some(libc::EOPNOTSUPP) if device.mtu <= 1500 => "the driver has no native XDP".into(),
        Some(libc::EOPNOTSUPP) => format!("the driver has no native XDP, or none at MTU {}", device.mtu),
        _ => format!(
            "the driver refused XDP: {error}; the usual causes are the MTU ({}; lower it with `ip link set {name} \
             mtu`), too many queues (halve them with `ethtool -L {name}`) and LRO (`ethtool -K {name} lro off`)",
            device.mtu
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::bpf::IfIndex;

    fn device(index: u32, name: &str, kind: &str) -> Device {
        Device {
            index: IfIndex(index),
            name: name.into(),
            kind: kind.into(),
            is_loopback: false,
            has_ethernet: true,
            mtu: 1500,
            master: None,
            lower: None,
            xdp: None,
        }
    }

    #[test]
    fn stripped_tags_matter_only_where_they_are_needed() {
        let nic = device(2, "eth0", "");
        let stripping = Stripping { customer: true, service: false };
        let hook = |needs, carries_vlans| {
            plan(&nic, Mode::Auto, needs, &Circumstances { stripping, carries_vlans, foreign_xdp: None }).hook
        };
        let none = Needs::default();
        assert_eq!(hook(none, true), AttachPoint::Native);
        assert_eq!(hook(Needs { vlan: true, ..none }, false), AttachPoint::Ingress);
        assert_eq!(hook(Needs { flows: true, reject: true, ..none }, false), AttachPoint::Native);
        assert_eq!(hook(Needs { flows: true, ..none }, true), AttachPoint::Ingress);
        assert_eq!(hook(Needs { reject: true, ..none }, true), AttachPoint::Ingress);
    }

    #[test]
    fn a_bond_refuses_native_and_auto_never_gives_generic() {
        let outcome = |mode| {
            let plan = plan(&device(2, "bond0", "bond"), mode, Needs::default(), &Circumstances::default());
            (plan.hook, plan.refused)
        };
        assert_eq!(outcome(Mode::Auto), (AttachPoint::Ingress, false));
        assert_eq!(outcome(Mode::Native), (AttachPoint::Ingress, true));
        assert_eq!(outcome(Mode::Generic), (AttachPoint::Generic, false));
    }

    #[test]
    fn stacking_is_seen_through_a_device_between() {
        let all = [
            Device { master: Some(IfIndex(4)), ..device(2, "eth0", "") },
            Device { master: Some(IfIndex(4)), ..device(3, "eth1", "") },
            device(4, "bond0", "bond"),
            Device { lower: Some(IfIndex(4)), ..device(5, "bond0.7", "vlan") },
        ];
        assert_eq!(stacking(&all[0], &all, &[&all[0], &all[1]]), None);
        let refusal = stacking(&all[0], &all, &[&all[0], &all[3]]).unwrap();
        assert!(refusal.starts_with("bond0.7 (vlan) is on top of eth0"), "{refusal}");
    }
}
