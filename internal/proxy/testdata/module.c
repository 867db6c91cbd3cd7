// A mock of RedisJSON, RedisBloom and RedisTimeSeries. Its commands work on plain
// strings, and like theirs declare fewer keys than they use.
#include <stddef.h>

typedef struct Context Context;
typedef struct String String;
typedef struct Reply Reply;
typedef struct Command Command;
typedef int Handler(Context *, String **, int);

static void (*SetModuleAttribs)(Context *, const char *name, int version, int api);
static int (*CreateCommand)(Context *, const char *name, Handler *, const char *flags, int first, int last, int step);
static Command *(*GetCommand)(Context *, const char *name);
static int (*CreateSubcommand)(Command *, const char *name, Handler *, const char *flags, int first, int last, int step);
static void (*AutoMemory)(Context *);
static Reply *(*Call)(Context *, const char *name, const char *format, ...);
static int (*ReplyWithCallReply)(Context *, Reply *);
static int (*StringToLongLong)(const String *, long long *);
static int (*WrongArity)(Context *);

// values answers with the values of some keys.
static int values(Context *ctx, String **keys, int count) {
    AutoMemory(ctx);
    return ReplyWithCallReply(ctx, Call(ctx, "MGET", "0v", keys, (size_t)count));
}

// key [key ...] path
static int allButLast(Context *ctx, String **argv, int argc) {
    return argc < 3 ? WrongArity(ctx) : values(ctx, argv + 1, argc - 2);
}

// key key ...
static int firstTwo(Context *ctx, String **argv, int argc) {
    return argc < 3 ? WrongArity(ctx) : values(ctx, argv + 1, 2);
}

// subcommand key
static int second(Context *ctx, String **argv, int argc) {
    return argc < 3 ? WrongArity(ctx) : values(ctx, argv + 2, 1);
}

// destination numkeys key [key ...]
static int merge(Context *ctx, String **argv, int argc) {
    long long count;
    if (argc < 4 || StringToLongLong(argv[2], &count) != 0 || count < 1 || count > argc - 3) return WrongArity(ctx);
    return values(ctx, argv + 3, (int)count);
}

// key path value [key path value ...]
static int setTriples(Context *ctx, String **argv, int argc) {
    if (argc < 4 || argc % 3 != 1) return WrongArity(ctx);
    AutoMemory(ctx);
    Reply *last = NULL;
    for (int i = 1; i < argc; i += 3) last = Call(ctx, "SET", "ss", argv[i], argv[i + 2]);
    return ReplyWithCallReply(ctx, last);
}

static int search(Context *ctx, String **argv, int argc) {
    AutoMemory(ctx);
    return ReplyWithCallReply(ctx, Call(ctx, "DBSIZE", ""));
}

int RedisModule_OnLoad(Context *ctx, String **argv, int argc) {
    // A context starts with the function that finds all the others.
    int (*find)(const char *, void *) = *(int (**)(const char *, void *))ctx;
#define MISSING(name) find("RedisModule_" #name, &name)
    if (MISSING(SetModuleAttribs) || MISSING(CreateCommand) || MISSING(GetCommand) || MISSING(CreateSubcommand) ||
        MISSING(AutoMemory) || MISSING(Call) || MISSING(ReplyWithCallReply) || MISSING(StringToLongLong) || MISSING(WrongArity))
        return 1;
    SetModuleAttribs(ctx, "mock", 1, 1);
    return CreateCommand(ctx, "json.mget", allButLast, "readonly", 1, 1, 1) ||
           CreateCommand(ctx, "json.mset", setTriples, "write", 1, 1, 1) ||
           CreateCommand(ctx, "json.debug", second, "readonly", 1, 1, 1) ||
           CreateCommand(ctx, "CMS.MERGE", merge, "write", 1, 1, 1) ||
           CreateCommand(ctx, "tdigest.merge", merge, "write", 1, 1, 1) ||
           CreateCommand(ctx, "ts.madd", setTriples, "write", 1, -1, 3) ||
           CreateCommand(ctx, "ts.createrule", firstTwo, "write", 1, 1, 1) ||
           CreateCommand(ctx, "ts.deleterule", firstTwo, "write", 1, 1, 1) ||
           CreateCommand(ctx, "ts.mget", search, "readonly", 0, 0, 0) ||
           CreateCommand(ctx, "FT.SEARCH", search, "readonly", 1, 1, 1) ||
           CreateCommand(ctx, "mock", NULL, "", 0, 0, 0) ||
           CreateSubcommand(GetCommand(ctx, "mock"), "GET", second, "readonly", 2, 2, 1) ||
           CreateSubcommand(GetCommand(ctx, "mock"), "count", search, "readonly", 0, 0, 0);
}
