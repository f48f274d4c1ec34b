// Command swapcache serves a cache over memcached's protocols. It also looks into a shared store while
// other processes use it, and into the directory of a private one that is not running.
//
// It exits with 1 on a failure, such as an absent key or a failed check, and with 2 on bad usage.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
)

func main() { os.Exit(run(context.Background(), os.Args[1:], os.Stdout, os.Stderr)) }

// call is one use of a command.
type call struct {
	ctx   context.Context
	out   io.Writer
	log   io.Writer
	args  []string // PATH or FILE first
	given []string // the names of the flags that were set

	json, hex, raw bool
	kind           string
	interval       time.Duration
	frames         int

	serving serveConfig
}

type command struct {
	name, args, help string
	flags            func(*flag.FlagSet, *call)
	run              func(*call) error
}

var commands = []command{
	{"serve", "", "serve a cache to memcached's clients", serveFlags, serve},
	{"stat", "PATH", "print the statistics and the attached processes", jsonFlag, onStore(stat)},
	{"top", "FILE", "watch the tiers, rates, size classes and processes", topFlags, onSharedStore(top)},
	{"kinds", "PATH", "list the kinds", jsonFlag, onStore(kinds)},
	{"get", "PATH KEY", "print a key's value", getFlags, onStore(get)},
	{"metrics", "FILE", "print the metrics and the statistics as Prometheus text", jsonFlag, onSharedStore(printMetrics)},
	{"check", "PATH", "verify the tables, and a directory's records too; writers wait meanwhile", jsonFlag, onStore(check)},
	{"remove", "PATH", "delete a store that nobody has open, with its swap files", noFlags, remove},
	{"version", "", "print the version, and the stored formats that it opens", jsonFlag, version},
}

func noFlags(*flag.FlagSet, *call) {}

func jsonFlag(fs *flag.FlagSet, c *call) { fs.BoolVar(&c.json, "json", false, "print JSON") }

func topFlags(fs *flag.FlagSet, c *call) {
	fs.BoolVar(&c.json, "json", false, "print a line of JSON for each frame")
	fs.DurationVar(&c.interval, "interval", time.Second, "time between frames")
	fs.IntVar(&c.frames, "n", 0, "stop after this many frames (default: never)")
}

func getFlags(fs *flag.FlagSet, c *call) {
	fs.BoolVar(&c.json, "json", false, "print JSON, with the version, and the value in base64")
	fs.BoolVar(&c.hex, "hex", false, "KEY is in hexadecimal")
	fs.BoolVar(&c.raw, "raw", false, "print the value as it is stored, with the header that the server gives an item with flags")
	fs.StringVar(&c.kind, "kind", swapcache.KindName, "`name` of the kind")
}

// usageError is a mistake in the command line, which exits with 2 rather than 1.
type usageError struct{ error }

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	err := dispatch(ctx, args, stdout, stderr)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "swapcache:", strings.TrimPrefix(err.Error(), "swapcache: "))
	if errors.As(err, new(usageError)) {
		usage(stderr)
		return 2
	}
	return 1
}

func usage(w io.Writer) {
	fmt.Fprint(w, "usage: swapcache COMMAND [flags] [PATH]\n\n"+
		"FILE is a shared store's Options.Shared. PATH is that, or the Options.Dir of a private\n"+
		"cache that is not running. COMMAND -help lists the flags.\n\n")
	for _, cmd := range commands {
		fmt.Fprintf(w, "  %-18s %s\n", cmd.name+" "+cmd.args, cmd.help)
	}
}

func dispatch(ctx context.Context, args []string, out, log io.Writer) error {
	if len(args) == 0 {
		return usageError{errors.New("name a command")}
	}
	if name := strings.TrimLeft(args[0], "-"); name == "help" || name == "h" {
		usage(out)
		return nil
	}
	if args[0] == "-version" || args[0] == "--version" {
		args = append([]string{"version"}, args[1:]...)
	}
	for _, cmd := range commands {
		if cmd.name != args[0] {
			continue
		}
		c := &call{ctx: ctx, out: out, log: log}
		if err := cmd.parse(c, args[1:]); errors.Is(err, flag.ErrHelp) {
			return nil
		} else if err != nil {
			return usageError{fmt.Errorf("%s: %w", cmd.name, err)}
		}
		return cmd.run(c)
	}
	return usageError{fmt.Errorf("%q is not a command", args[0])}
}

// parse takes flags before, between and after the arguments, up to a "--".
func (cmd command) parse(c *call, args []string) error {
	fs := flag.NewFlagSet(cmd.name, flag.ContinueOnError)
	fs.SetOutput(io.Discard)
	cmd.flags(fs, c)
	for args = detachValues(fs, args); len(args) > 0; {
		if err := fs.Parse(args); errors.Is(err, flag.ErrHelp) {
			fmt.Fprintf(c.out, "swapcache %s: %s\n", strings.TrimSpace(cmd.name+" "+cmd.args), cmd.help)
			fs.SetOutput(c.out)
			fs.PrintDefaults()
			return err
		} else if err != nil {
			return err
		}
		take := min(fs.NArg(), 1)
		if parsed := len(args) - fs.NArg(); parsed > 0 && args[parsed-1] == "--" {
			take = fs.NArg()
		}
		c.args, args = append(c.args, fs.Args()[:take]...), fs.Args()[take:]
	}
	if len(c.args) != len(strings.Fields(cmd.args)) || len(c.args) > 0 && c.args[0] == "" {
		return fmt.Errorf("it takes %s", cmp.Or(cmd.args, "only flags"))
	}
	fs.Visit(func(f *flag.Flag) { c.given = append(c.given, f.Name) })
	return nil
}

// attached matches a one-letter flag with its value straight after it, as memcached's users write -m64 and -umemcache.
// The value must be a number or a path, except for the flags that take a word. So a misspelt -shared is not taken for -s.
var attached = regexp.MustCompile(`^-([a-zA-Z][\d/.]|[uoBl][a-zA-Z_])`)

// detachValues rewrites such flags, and those that are run together as in -dv, in the form that package flag takes.
func detachValues(fs *flag.FlagSet, args []string) (rewritten []string) {
	for i, arg := range args {
		name, _, _ := strings.Cut(strings.TrimPrefix(arg, "-"), "=")
		switch {
		case arg == "--":
			return append(rewritten, args[i:]...)
		case attached.MatchString(arg) && fs.Lookup(arg[1:2]) != nil && fs.Lookup(name) == nil:
			rewritten = append(rewritten, arg[:2]+"="+arg[2:])
		case runTogether(fs, arg):
			for _, letter := range arg[1:] {
				rewritten = append(rewritten, "-"+string(letter))
			}
		default:
			rewritten = append(rewritten, arg)
		}
	}
	return rewritten
}

// runTogether reports whether arg is no flag itself, but is several one-letter flags that take no value.
func runTogether(fs *flag.FlagSet, arg string) bool {
	letters, isFlag := strings.CutPrefix(arg, "-")
	return isFlag && len(letters) > 1 && fs.Lookup(letters) == nil && !strings.ContainsFunc(letters, func(letter rune) bool {
		f := fs.Lookup(string(letter))
		if f == nil {
			return true
		}
		_, takesNoValue := f.Value.(interface{ IsBoolFlag() bool })
		return !takesNoValue
	})
}

func (c *call) printJSON(v any) error {
	enc := json.NewEncoder(c.out)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}
