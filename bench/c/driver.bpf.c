// Times an XDP program on a varied trace. BPF_PROG_TEST_RUN repeats one frame, so before each tail
// call this writes the next packet's headers into it. The last pass calls an empty program instead,
// which gives the cost to subtract.
//
// The benchmark defines SECTION, PACKETS, CHUNK, PASSES, BLOCK, and the OFFSET, WORDS and STRIDE of
// a record.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define TOTAL (PASSES * PACKETS)
#define PER_BLOCK (BLOCK / STRIDE)

struct run {
	__u64 next;
	__u64 marks[TOTAL / CHUNK + 1];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct run);
} runs SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, PACKETS / PER_BLOCK);
	__uint(key_size, 4);
	__uint(value_size, BLOCK);
} trace SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 2);
	__uint(key_size, 4);
	__uint(value_size, 4);
} targets SEC(".maps");

SEC(SECTION)
int drive(struct xdp_md *ctx)
{
	__u32 key = 0;
	struct run *run = bpf_map_lookup_elem(&runs, &key);
	if (!run)
		return XDP_ABORTED;
	__u64 at = run->next;
	if (at > TOTAL)
		return XDP_ABORTED;
	run->next = at == TOTAL ? 0 : at + 1;
	if (at % CHUNK == 0)
		run->marks[at / CHUNK] = bpf_ktime_get_ns();

	key = at % PACKETS / PER_BLOCK;
	void *block = bpf_map_lookup_elem(&trace, &key);
	__u64 *frame = (void *)(long)ctx->data + OFFSET;
	if (!block || (void *)(frame + WORDS) > (void *)(long)ctx->data_end)
		return XDP_ABORTED;
	__u64 *record = block + at % PER_BLOCK * STRIDE;
#pragma unroll
	for (int word = 0; word < WORDS; word++)
		frame[word] = record[word];

	if (at < TOTAL - PACKETS)
		bpf_tail_call_static(ctx, &targets, 0);
	else
		bpf_tail_call_static(ctx, &targets, 1);
	return XDP_ABORTED;
}

SEC(SECTION)
int empty(struct xdp_md *ctx)
{
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
