package fiber

import (
	"net"
	"strconv"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/cache"
	"github.com/gofiber/fiber/v3/middleware/limiter"
	"github.com/gofiber/fiber/v3/middleware/session"

	"github.com/swapcache/swapcache/adapters/fiberstorage"
)

func newV3(storage *fiberstorage.Storage, render func(page string) []byte) server {
	app := fiber.New()
	// By default the middleware keeps only 1 MiB of responses.
	app.Get("/page/:n", cache.New(cache.Config{Storage: storage, Expiration: time.Hour, MaxBytes: 1 << 30}), func(c fiber.Ctx) error {
		return c.Send(render(c.Params("n")))
	})
	app.Get("/limited", limiter.New(limiter.Config{Storage: storage, Max: limit, Expiration: time.Hour}), func(fiber.Ctx) error { return nil })
	app.Get("/session/:action", session.New(session.Config{Storage: storage}), func(c fiber.Ctx) error {
		s := session.FromContext(c)
		if c.Params("action") == "end" {
			return s.Destroy()
		}
		visits, _ := s.Get("visits").(int)
		s.Set("visits", visits+1)
		return c.SendString(strconv.Itoa(visits + 1))
	})
	return server{func(l net.Listener) error { return app.Listener(l, fiber.ListenConfig{DisableStartupMessage: true}) }, app.Shutdown}
}
