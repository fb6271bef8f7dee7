#!/bin/sh
# An administrator's life with the package. Each step_ function is a step, and they run in order.
# eth0 is filtered; eth1, on the same hub, is moved into a namespace to send from.

fail() {
    echo "$*"
    exit 1
}

# Each step builds on the one before.
in_turn() {
    [ ! -e /payload/unfinished ] || fail "not tried, since an earlier step failed"
    touch /payload/unfinished
    trap 'journalctl --boot --unit=inplay --lines=30 --quiet' EXIT
    "$1"
    trap - EXIT
    rm /payload/unfinished
}

wire_up() {
    ip netns add peer
    ip link set eth1 netns peer
    ip -n peer address add 192.0.2.2/24 dev eth1
    ip -n peer link set eth1 up
    ip address add 192.0.2.1/24 dev eth0
    ip link set eth0 up
}

# Nothing listens, so a knock that gets past the filter is refused (7), and any other times out (28).
knock() {
    ip netns exec peer curl --silent --connect-timeout "$2" "http://192.0.2.1:$1/" || echo $?
}
open() { [ "$(knock "$1" 60)" = 7 ] || fail "port $1 is filtered"; }
shut() { [ "$(knock "$1" 2)" = 28 ] || fail "port $1 is not filtered"; }

# A policy that opens one port, and needs both the ingress and the egress hook.
allow() {
    printf 'default drop\naccept proto tcp dport %s name "door"\naccept state established\n' "$1" \
        >/etc/inplay/policy.rules
}

healthy() { inplay status >/tmp/status || fail "$(cat /tmp/status)"; }
counted() { inplay stats | awk '$NF == "door" { print $1 }'; }
unit() { systemctl show --value "--property=$1" inplay; }
main_pid() { unit MainPID; }

eventually() {
    for _ in $(seq 120); do
        "$@" >/dev/null 2>&1 && return
        sleep 1
    done
    fail "gave up on: $*"
}

# Runs a command while a stranger knocks without pause, and fails if the stack hears a single knock.
unheard_during() {
    echoes() { awk '$1 == "Icmp:" && $2 ~ /^[0-9]/ { print $2 }' /proc/net/snmp; }
    before=$(echoes)
    ip netns exec peer ping -q -i 0.005 -w 600 192.0.2.1 >/tmp/ping &
    stranger=$!
    "$@"
    kill -INT $stranger
    wait $stranger || true
    grep -E '^[1-9][0-9]* packets transmitted' /tmp/ping
    [ "$(echoes)" = "$before" ] || fail "packets got through during: $*"
}

step_install() {
    wire_up
    dpkg --install /payload/today.deb >/dev/null
    systemctl is-enabled inplay
    systemctl is-active inplay
    test -f /usr/share/man/man8/inplay-reload.8.gz
    test -f /usr/share/bash-completion/completions/inplay
    systemd-analyze verify --man=no inplay.service
    systemd-analyze security --threshold=30 inplay.service >/tmp/exposure
    tail -n 1 /tmp/exposure
    [ "$(stat -c %a /var/lib/inplay)" = 700 ] || fail "others may read the stored policies"
    open 80
}

step_start() {
    sed -i -e 's/^interfaces = .*/interfaces = ["eth0"]/' \
        -e 's/^\[metrics\]/&\nlisten = "127.0.0.1:9464"/' \
        -e 's/^\[control\]/&\ngroup = "adm"/' /etc/inplay/inplay.toml
    systemctl restart inplay
    healthy
    open 22
    shut 80
    ping -q -c 1 -W 60 192.0.2.2
    curl --silent --fail http://127.0.0.1:9464/metrics | grep '^inplay_healthy 1'
}

step_permissions() {
    member='setpriv --reuid=nobody --regid=nogroup --groups=adm'
    $member inplay status >/dev/null
    if $member inplay reload; then fail "a reader reloaded"; fi
    if setpriv --reuid=nobody --regid=nogroup --clear-groups inplay status; then fail "a stranger read"; fi
}

step_journal() {
    printf 'default drop\naccept proto tcp dport 79 log name "finger"\n' >/etc/inplay/policy.rules
    systemctl reload inplay
    open 79
    eventually sh -c 'journalctl --unit=inplay --output=json | grep finger'
    journalctl --unit=inplay --output=json | grep finger | tail -n 1 | tr ',' '\n' | grep -v '^.\?"_'
}

step_reload() {
    allow 80
    unheard_during systemctl reload inplay
    open 80
    shut 22
}

step_bad_reload() {
    echo 'acept proto tcp dport 22' >>/etc/inplay/policy.rules
    if systemctl reload inplay; then fail "a bad policy reloaded"; fi
    systemctl is-active inplay
    journalctl --unit=inplay | grep acept
    open 80
    shut 22
    allow 80
    systemctl reload inplay
}

step_lists_that_only_root_can_read() {
    for directory in /home/alice /root /srv/lists /tmp/lists; do
        install -d -m 700 -o nobody $directory
        echo 81 >$directory/ports
        chown nobody $directory/ports
        chmod 600 $directory/ports
        allow 80
        printf 'set more = file "%s/ports"\naccept proto tcp dport @more\n' $directory >>/etc/inplay/policy.rules
        inplay check /etc/inplay/policy.rules >/dev/null
        systemctl reload inplay || fail "the unit cannot read $directory/ports"
        open 81
    done
    allow 80
    systemctl reload inplay
}

step_a_reverted_policy_stays_out() {
    allow 81
    inplay reload --confirm-within 1h >/dev/null 2>&1
    open 81
    inplay rollback >/dev/null 2>&1
    if systemctl reload inplay; then fail "a job reloaded it"; fi
    systemctl kill --signal=HUP inplay
    shut 81
    systemctl restart inplay
    shut 81
    allow 80
    systemctl reload inplay
    healthy
}

step_restart() {
    packets=$(counted)
    [ "$packets" -gt 0 ]
    unheard_during systemctl restart inplay
    [ "$(counted)" = "$packets" ] || fail "the counter went from $packets to $(counted)"
    systemctl stop inplay
    open 80
    shut 22
    systemctl start inplay
}

signal_and_recover() {
    pid=$(main_pid)
    kill "-$1" "$pid"
    eventually test ! -e "/proc/$pid"
    eventually inplay status
}

step_crash() {
    unheard_during signal_and_recover KILL
    open 80
}

step_watchdog() {
    pid=$(main_pid)
    sleep 35
    [ "$(main_pid)" = "$pid" ] || fail "the watchdog bit a healthy daemon"
    signal_and_recover STOP
    open 80
}

step_read_only_disk() {
    mount -t tmpfs -o ro empty /var/lib
    allow 81
    systemctl restart inplay
    inplay status | grep 'could not be recorded'
    open 81
    shut 80
    systemctl stop inplay
    umount /var/lib
    allow 80
    systemctl start inplay
    healthy
    open 80
}

restarted_often() { [ "$(unit NRestarts)" -ge 6 ]; }

# Each start of the unit fails for as long as the other daemon runs.
step_beside_a_daemon_started_by_hand() {
    systemctl stop inplay
    inplay run --config /etc/inplay/inplay.toml --keep 2>/dev/null &
    by_hand=$!
    eventually inplay status
    if systemctl start inplay; then fail "two daemons run"; fi
    eventually restarted_often
    [ "$(unit StartLimitIntervalUSec)" = 0 ] || fail "a faster machine would give up restarting"
    systemctl stop inplay
    inplay status | grep "pid $by_hand," || fail "the unit took the socket away"
    if systemctl start inplay; then fail "two daemons run"; fi
    kill $by_hand
    wait $by_hand
    eventually systemctl is-active inplay
    healthy
    open 80
    shut 22
}

step_a_thousand_interfaces() {
    seq -f 'link add many%g group 7 type dummy' 999 | ip -batch -
    sed -i 's/^interfaces = .*/interfaces = ["eth0", "many*"]/' /etc/inplay/inplay.toml
    systemctl restart inplay
    healthy
    [ "$(grep -c '^interface .*records flows' /tmp/status)" = 1000 ] || fail "not all are filtered"
    sed -i 's/^interfaces = .*/interfaces = ["eth0"]/' /etc/inplay/inplay.toml
}

step_reboot() {
    touch /run/reboot-wanted
}

step_filtered_before_the_network() {
    since() { systemctl show --value --property=ActiveEnterTimestampMonotonic "$1"; }
    # Nothing in the guest sets up a network, so this waits as such a service would.
    systemd-run --quiet --wait --property=After=network-pre.target true
    systemctl is-active inplay
    systemctl is-active network-pre.target
    [ "$(since inplay)" -le "$(since network-pre.target)" ] || fail "the network was not kept waiting"
    if journalctl --boot | grep 'ordering cycle'; then fail "the unit is in an ordering cycle"; fi
    healthy
    wire_up
    open 80
    shut 22
}

step_the_timer_for_lists() {
    echo 81 >/etc/inplay/ports
    printf 'set more = file "ports"\naccept proto tcp dport @more\n' >>/etc/inplay/policy.rules
    systemctl reload inplay
    cp /usr/share/doc/inplay/examples/inplay-lists.* /etc/systemd/system
    systemd-analyze verify --man=no inplay-lists.timer inplay-lists.service
    echo 82 >/etc/inplay/ports
    systemctl start inplay-lists.service
    open 82
    shut 81
    rm /etc/inplay/ports
}

step_reboot_with_a_ban() {
    printf 'default accept\nset banned = live\ndrop from @banned\n' >/etc/inplay/policy.rules
    systemctl reload inplay
    open 80
    /usr/libexec/inplay/crowdsec add 192.0.2.2 3600 test '{"type":"ban","scope":"Ip","value":"192.0.2.2","duration":"1h"}'
    shut 80
    touch /run/reboot-wanted
}

step_still_banned() {
    systemd-run --quiet --wait --property=After=network-pre.target true
    wire_up
    shut 80
    inplay set list --json | grep '"expires_in_s": *3[0-5]'
    inplay set flush banned --by crowdsec
    open 80
    allow 80
    systemctl reload inplay
}

step_reboot_with_a_broken_policy() {
    echo 'acept proto tcp dport 22' >>/etc/inplay/policy.rules
    touch /run/reboot-wanted
}

step_last_good_policy() {
    systemd-run --quiet --wait --property=After=network-pre.target true
    systemctl is-active inplay
    if inplay status >/dev/null; then fail "status hides that the files are broken"; fi
    wire_up
    open 80
    shut 22
    allow 80
    systemctl reload inplay
    healthy
}

step_reboot_with_nothing_to_load() {
    systemctl stop inplay
    rm -r /var/lib/inplay
    echo 'acept proto tcp dport 22' >>/etc/inplay/policy.rules
    touch /run/reboot-wanted
}

step_a_start_that_always_fails_lets_the_machine_boot() {
    systemd-run --quiet --wait --property=After=network-pre.target true
    systemctl is-active multi-user.target
    if systemctl is-active inplay; then fail "it started without a policy"; fi
    wire_up
    allow 80
    eventually systemctl is-active inplay
    open 80
    shut 22
}

upgrade_to() {
    pid=$(main_pid) packets=$(counted)
    unheard_during sh -c "dpkg --force-confold --install /payload/$1.deb >/dev/null"
    [ "$(main_pid)" != "$pid" ] || fail "the old daemon is still running"
    healthy
    [ "$(counted)" = "$packets" ] || fail "the counter went from $packets to $(counted)"
    open 80
    shut 22
}

step_upgrade() {
    upgrade_to next
}

step_an_upgrade_leaves_a_detached_filter_off() {
    inplay detach
    dpkg --install /payload/next.deb >/dev/null
    if systemctl is-active inplay; then fail "the upgrade started the daemon"; fi
    open 22
    systemctl start inplay
    shut 22
}

step_remove_and_install_again() {
    dpkg --remove inplay >/dev/null
    open 22
    dpkg --install /payload/next.deb >/dev/null
    healthy
    shut 22
}

step_remove() {
    dpkg --remove inplay >/dev/null
    open 22
    if ip link show eth0 | grep xdp; then fail "XDP is still attached"; fi
    if tc filter show dev eth0 egress | grep bpf; then fail "the egress hook is still attached"; fi
    test ! -e /sys/fs/bpf/inplay
    test -e /etc/inplay/policy.rules
    dpkg --purge inplay >/dev/null
    test ! -e /etc/inplay
    test ! -e /var/lib/inplay
    test ! -L /etc/systemd/system/multi-user.target.wants/inplay.service
}

step_upgrade_from_the_last_release() {
    dpkg --install /payload/release.deb >/dev/null
    sed -i 's/^interfaces = .*/interfaces = ["eth0"]/' /etc/inplay/inplay.toml
    allow 80
    systemctl restart inplay
    open 80
    upgrade_to today
}
