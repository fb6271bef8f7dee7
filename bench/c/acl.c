// DPDK's rte_acl in a process of its own, since the EAL takes over whichever process starts it.
//
// It reads native 32-bit words from standard input: the number of rules, and for each its result and
// two words for each field. It answers with the build's seconds and bytes, as doubles. Then a word of
// zero announces a trace and is answered with each packet's result; any other word is a batch size,
// and is answered with the nanoseconds a packet of each chunk.
//
// The benchmark defines PACKETS, CHUNK, PASSES, SECONDS, and a record's STRIDE, PROTOCOL, SOURCE and
// ADDRESS_WORDS.
#include <rte_acl.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define WORDS (2 * ADDRESS_WORDS)
#define FIELDS (WORDS + 3)

RTE_ACL_RULE_DEF(rule, FIELDS);

static uint8_t trace[PACKETS][STRIDE] __rte_cache_aligned;
static const uint8_t *packets[PACKETS];
static uint32_t results[PACKETS];
static FILE *answers;

static void require(int holds, const char *what)
{
	if (!holds) {
		fprintf(stderr, "cannot %s\n", what);
		exit(1);
	}
}

static uint32_t word(void)
{
	uint32_t value;
	if (fread(&value, sizeof value, 1, stdin) != 1)
		exit(0);
	return value;
}

static void answer(const void *data, size_t bytes)
{
	require(fwrite(data, bytes, 1, answers) == 1 && !fflush(answers), "answer");
}

static double now(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e9 + time.tv_nsec;
}

static double allocated(void)
{
	struct rte_malloc_socket_stats stats;
	rte_malloc_get_socket_stats(0, &stats);
	return stats.heap_allocsz_bytes;
}

static struct rte_acl_ctx *build(void)
{
	uint32_t count = word();
	struct rte_acl_param parameters = { "bench", SOCKET_ID_ANY, RTE_ACL_RULE_SZ(FIELDS), count };
	struct rte_acl_ctx *acl = rte_acl_create(&parameters);
	require(acl != NULL, "make a context");
	for (uint32_t at = 0; at < count; at++) {
		struct rule rule = { .data = { .category_mask = 1, .priority = count - at, .userdata = word() } };
		for (int field = 0; field < FIELDS; field++) {
			// Narrower fields are the low bytes of these unions.
			rule.field[field].value.u32 = word();
			rule.field[field].mask_range.u32 = word();
		}
		require(!rte_acl_add_rules(acl, (struct rte_acl_rule *)&rule, 1), "add a rule");
	}

	struct rte_acl_config config = { .num_categories = 1, .num_fields = FIELDS };
	config.defs[0] = (struct rte_acl_field_def){ RTE_ACL_FIELD_TYPE_BITMASK, 1, 0, 0, PROTOCOL };
	for (int at = 1; at <= WORDS; at++)
		config.defs[at] = (struct rte_acl_field_def){ RTE_ACL_FIELD_TYPE_MASK, 4, at, at, SOURCE + 4 * (at - 1) };
	for (int port = 0; port < 2; port++)
		config.defs[WORDS + 1 + port] = (struct rte_acl_field_def){
			RTE_ACL_FIELD_TYPE_RANGE, 2, WORDS + 1 + port, WORDS + 1, SOURCE + 4 * WORDS + 2 * port
		};

	double before = allocated(), started = now();
	alarm(SECONDS);
	require(!rte_acl_build(acl, &config), "build the rules");
	alarm(0);
	double built[] = { (now() - started) / 1e9, allocated() - before };
	answer(built, sizeof built);
	return acl;
}

int main(int argc, char **argv)
{
	// The EAL logs to standard output.
	answers = fdopen(dup(STDOUT_FILENO), "w");
	dup2(STDERR_FILENO, STDOUT_FILENO);
	require(rte_eal_init(argc, argv) >= 0, "start the EAL");
	struct rte_acl_ctx *acl = build();
	for (int at = 0; at < PACKETS; at++)
		packets[at] = trace[at];

	for (;;) {
		uint32_t batch = word();
		if (!batch) {
			require(fread(trace, sizeof trace, 1, stdin) == 1, "read the trace");
			rte_acl_classify(acl, packets, results, PACKETS, 1);
			answer(results, sizeof results);
			continue;
		}
		double chunks[PASSES * PACKETS / CHUNK];
		for (int chunk = 0; chunk < PASSES * PACKETS / CHUNK; chunk++) {
			int first = chunk * CHUNK % PACKETS;
			double started = now();
			for (int at = first; at < first + CHUNK; at += batch)
				rte_acl_classify(acl, packets + at, results + at, batch, 1);
			chunks[chunk] = (now() - started) / CHUNK;
		}
		answer(chunks, sizeof chunks);
	}
}
