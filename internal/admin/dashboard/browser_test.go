package dashboard_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// patience is long because only a failing test waits it out.
const patience = 60 * time.Second

// browser is a headless Chromium with one tab. Any exception in the page, or
// breach of its content security policy, fails the test.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func findChromium(t *testing.T) string {
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	const missing = "no Chromium on PATH or in $CHROMIUM"
	if os.Getenv("CI") != "" {
		t.Fatal(missing)
	}
	t.Skip(missing)
	return ""
}

func newBrowser(t *testing.T) browser {
	// The defaults switch off background networking and sync, and the sandbox only for root.
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(findChromium(t)), chromedp.DisableGPU, chromedp.WindowSize(1280, 900),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
	})
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancel := chromedp.NewContext(ctx)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			refused := m.Source == "network" || strings.Contains(m.Text, "CORS") // as some cases mean a request to be
			if err == nil && !refused && (m.IsException() || m.Type == chromedp.ConsoleError) {
				t.Errorf("the page logged %v", m)
			}
		}
	}()
	t.Cleanup(func() {
		cancel()
		stop()
		<-done
	})
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func eval[Result any](b browser, script string) Result {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[Result](script))
	if err != nil {
		b.t.Fatalf("%s: %v", script, err)
	}
	return result
}

// sees waits until the visible text of the elements, with single spaces between words, matches a pattern.
func (b browser) sees(selector, pattern string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility())
		.map(e => e.innerText).join(" ").replace(/\s+/g, " ").trim()`, selector)
	want, deadline := regexp.MustCompile(pattern), time.Now().Add(patience)
	for got := eval[string](b, script); !want.MatchString(got); got = eval[string](b, script) {
		if time.Now().After(deadline) {
			b.t.Fatalf("%s shows %q, want %s", selector, got, pattern)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (b browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// enter replaces a field's text, and presses Enter.
func (b browser) enter(selector, text string) {
	b.t.Helper()
	eval[string](b, fmt.Sprintf(`document.querySelector(%q).value = %q`, selector, text))
	b.do(chromedp.SendKeys(chromedp.CSS(selector), kb.Enter))
}

func (b browser) prefer(scheme string) {
	b.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		b.t.Fatal(err)
	}
}
