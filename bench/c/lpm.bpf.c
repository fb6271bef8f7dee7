// A block list as XDP programs usually keep it: one lookup in the kernel's LPM trie, and a counter.
//
// The benchmark defines the ETHERTYPE, and the OFFSET and BYTES of the source address.
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct key {
	__u32 length;
	__u8 address[BYTES];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 1 << 23);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(key_size, sizeof(struct key));
	__uint(value_size, 1);
} listed SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, __u64);
} packets SEC(".maps");

SEC("xdp")
int filter(struct xdp_md *ctx)
{
	void *frame = (void *)(long)ctx->data;
	if (frame + OFFSET + BYTES > (void *)(long)ctx->data_end || *(__u16 *)(frame + 12) != bpf_htons(ETHERTYPE))
		return XDP_PASS;
	struct key key = { .length = 8 * BYTES };
	for (int word = 0; word < BYTES / 4; word++)
		((__u32 *)key.address)[word] = ((__u32 *)(frame + OFFSET))[word];
	__u32 hit = 0;
	if (bpf_map_lookup_elem(&listed, &key))
		hit = 1;
	__u64 *count = bpf_map_lookup_elem(&packets, &hit);
	if (count)
		++*count;
	return hit ? XDP_DROP : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
