//! Rule sets of iptables and nftables, turned into policies.
