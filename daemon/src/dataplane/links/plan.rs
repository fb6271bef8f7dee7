//! Where an interface should be filtered, and why. No I/O.

use inplay_config::settings::Mode;

use super::device::Device;
use super::kind::Kind;
use super::offload::Stripping;
use crate::kernel::bpf::AttachPoint;

/// What a generation asks of its interfaces.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The policy has a `vlan` clause.
    pub vlan: bool,
    pub reject: bool,
    /// The policy has a `state` clause.
    pub state: bool,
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
    pub point: AttachPoint,
    pub reason: String,
    /// Whether the settings ask for a mode that `reason` rules out. `point` is then the safe stand-in.
    pub refused: bool,
    pub warning: Option<String>,
}

pub(super) fn plan(device: &Device, mode: Mode, needs: Needs, around: &Circumstances) -> Plan {
    let name = &device.name;
    let at = |point, reason: &str| Plan { point, reason: reason.into(), refused: false, warning: None };
    let needs_tags = needs.vlan || (around.carries_vlans && (needs.flows || needs.reject));
    let against_xdp = if !device.has_ethernet() {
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
    let mut plan = match (mode, against_xdp.as_deref(), device.kind.against_native()) {
        (Mode::Tc, ..) => at(AttachPoint::Ingress, "as set"),
        (Mode::Auto, None, Some(reason)) | (Mode::Auto, Some(reason), _) => at(AttachPoint::Ingress, reason),
        (Mode::Native, None, Some(reason)) | (_, Some(reason), _) => Plan {
            refused: true,
            ..at(AttachPoint::Ingress, &format!("mode {mode} cannot be used: {reason}"))
        },
        (Mode::Auto, ..) if needs.reject && device.kind == Kind::Veth => at(
            AttachPoint::Ingress,
            "on a veth, the answers of `reject` from native XDP are lost unless the peer has GRO on",
        ),
        (Mode::Auto, ..) => at(AttachPoint::Native, "the driver supports it"),
        (Mode::Native, ..) => at(AttachPoint::Native, "as set"),
        (Mode::Generic, ..) => at(AttachPoint::Generic, "as set"),
    };
    if plan.point != AttachPoint::Ingress && needs_tags && around.stripping.service {
        plan.warning = Some(format!(
            "{name} strips 802.1ad tags before XDP; if the link has any, run \
             `ethtool -K {name} rx-vlan-stag-hw-parse off`"
        ));
    }
    if plan.point == AttachPoint::Native && needs.reject && device.kind == Kind::Veth {
        plan.warning = Some(format!(
            "the answers of `reject` on {name} are lost unless its peer has GRO on (`ethtool -K PEER gro on`), \
             or on Linux 6.1 runs an XDP program"
        ));
    }
    if let (Mode::Tc, Some(program)) = (mode, &around.foreign_xdp) {
        plan.warning =
            Some(format!("on {name}, {program} runs before the filter, which misses what it redirects"));
    }
    plan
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

    #[test]
    fn stripped_tags_matter_only_where_they_are_needed() {
        let nic = Device::example(2, "eth0", "");
        let stripping = Stripping { customer: true, service: false };
        let point = |needs, carries_vlans| {
            plan(&nic, Mode::Auto, needs, &Circumstances { stripping, carries_vlans, foreign_xdp: None })
                .point
        };
        let none = Needs::default();
        assert_eq!(point(none, true), AttachPoint::Native);
        assert_eq!(point(Needs { vlan: true, ..none }, false), AttachPoint::Ingress);
        assert_eq!(point(Needs { flows: true, reject: true, ..none }, false), AttachPoint::Native);
        assert_eq!(point(Needs { flows: true, ..none }, true), AttachPoint::Ingress);
        assert_eq!(point(Needs { reject: true, ..none }, true), AttachPoint::Ingress);
    }

    #[test]
    fn a_bond_refuses_native_and_auto_never_gives_generic() {
        let outcome = |mode| {
            let plan =
                plan(&Device::example(2, "bond0", "bond"), mode, Needs::default(), &Circumstances::default());
            (plan.point, plan.refused)
        };
        assert_eq!(outcome(Mode::Auto), (AttachPoint::Ingress, false));
        assert_eq!(outcome(Mode::Native), (AttachPoint::Ingress, true));
        assert_eq!(outcome(Mode::Generic), (AttachPoint::Generic, false));
    }
}
