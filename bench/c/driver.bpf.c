// Times an XDP or TC program on a varied trace. BPF_PROG_TEST_RUN repeats one frame, so before each tail
// call this writes the next packet's headers into it. One test run covers one chunk of the trace, and
// returns the nanoseconds that the chunk took.
//
// The benchmark defines SECTION, CONTEXT, PACKETS, CHUNK, BLOCK, where the CURSOR is, and the OFFSET,
// WORDS and STRIDE of a record.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define PER_BLOCK (BLOCK / STRIDE)

// It lies in the frame, behind the packet, so that runs on several CPUs share nothing.
struct cursor {
	__u32 next;
	__u32 first;
	__u32 is_floor;
	__u32 started;
};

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
int drive(struct CONTEXT *ctx)
{
	void *frame = (void *)(long)ctx->data;
	struct cursor *cursor = frame + CURSOR;
	if ((void *)(cursor + 1) > (void *)(long)ctx->data_end)
		return 0;
	__u32 at = cursor->next++;
	if (at == cursor->first)
		cursor->started = bpf_ktime_get_ns();
	if (at == cursor->first + CHUNK)
		return (__u32)bpf_ktime_get_ns() - cursor->started;

	__u32 key = at / PER_BLOCK;
	void *block = bpf_map_lookup_elem(&trace, &key);
	if (!block)
		return 0;
	__u64 *record = block + at % PER_BLOCK * STRIDE, *headers = frame + OFFSET;
#pragma unroll
	for (int word = 0; word < WORDS; word++)
		headers[word] = record[word];

	if (cursor->is_floor)
		bpf_tail_call_static(ctx, &targets, 1);
	else
		bpf_tail_call_static(ctx, &targets, 0);
	return 0;
}

SEC(SECTION)
int empty(struct CONTEXT *ctx)
{
	return 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
