package doccheck

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root, module = "../../..", "github.com/swapcache/swapcache"

// pages returns the text of each, by its path.
func pages(t *testing.T) map[string]string {
	t.Helper()
	paths, err := filepath.Glob(root + "/docs/*.md")
	require.NoError(t, err)
	texts := map[string]string{}
	for _, path := range append(paths, root+"/README.md", root+"/bench/RESULTS.md", root+"/internal/README.md") {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		texts[path] = string(text)
	}
	return texts
}

var imports = []string{
	"context", "fmt", "io", "log", "os", "os/signal", "runtime/debug", "strings", "syscall", "time", "github.com/prometheus/client_golang/prometheus",
	module, module + "/container", module + "/kv", module + "/memalloc", module + "/metrics", module + "/metrics/prom", module + "/typed",
}

// program puts a page's snippets in one function, each within the scope of the last. A line of "..." stands for error handling.
func program(snippets []string) string {
	var b strings.Builder
	b.WriteString("package page\n")
	for _, path := range imports {
		fmt.Fprintf(&b, "import %q\n", path)
	}
	b.WriteString("func _(ctx context.Context, dir string, cache *swapcache.Cache) (err error) {\n")
	for _, snippet := range snippets {
		b.WriteString("{\n" + regexp.MustCompile(`(?m)^\.\.\.$`).ReplaceAllString(snippet, ""))
	}
	return b.String() + "return nil\n" + strings.Repeat("}", len(snippets)+1)
}

func TestEverySnippetCompiles(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}"}, imports...)...).Output()
	require.NoError(t, err)
	exports, fset := map[string]string{}, token.NewFileSet()
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		exports[path] = file
	}
	compiled := importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	total := 0
	for path, text := range pages(t) {
		var snippets []string
		for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			snippets = append(snippets, match[1])
		}
		if total += len(snippets); len(snippets) == 0 {
			continue
		}
		source := program(snippets)
		if strings.HasPrefix(snippets[0], "package ") {
			require.Len(t, snippets, 1, path)
			source = snippets[0]
		}
		file, err := parser.ParseFile(fset, path, source, 0)
		require.NoError(t, err)
		config := types.Config{Importer: compiled, Error: func(err error) {
			assert.Contains(t, err.Error(), "and not used", "a snippet may leave things unused, but no more")
		}}
		_, _ = config.Check("page", fset, []*ast.File{file}, nil)
	}
	assert.Greater(t, total, 10)
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	texts := pages(t)
	anchor := func(heading string) string {
		return strings.ReplaceAll(regexp.MustCompile(`[^\pL\d _-]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
	}
	for path, text := range texts {
		for _, link := range regexp.MustCompile(`\]\(([^):#( ]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(regexp.MustCompile("(?s)```.*?```").ReplaceAllString(text, ""), -1) {
			target := path
			if link[1] != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(path), link[1]))
				assert.FileExists(t, target, "from %s", path)
			}
			var anchors []string
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(texts[target], -1) {
				anchors = append(anchors, anchor(heading[1]))
			}
			if link[2] != "" {
				assert.Contains(t, anchors, link[2], "from %s to %s", path, target)
			}
		}
	}
}

func TestEveryTestThatIsNamedExists(t *testing.T) {
	var sources strings.Builder
	require.NoError(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, "_test.go") {
			var source []byte
			source, err = os.ReadFile(path)
			sources.Write(source)
		}
		return err
	}))
	for path, text := range pages(t) {
		for _, name := range regexp.MustCompile(`\b((?:Test|Fuzz)[A-Z]\w+)(…?)`).FindAllStringSubmatch(text, -1) {
			want := "func " + name[1]
			if name[2] == "" {
				want += "("
			}
			if !strings.Contains(sources.String(), want) {
				t.Errorf("%s names %s, which is not there", path, name[0])
			}
		}
	}
}
