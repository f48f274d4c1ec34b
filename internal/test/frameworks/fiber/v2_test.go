package fiber

import (
	"net"
	"strconv"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v2/middleware/cache"
	"github.com/gofiber/fiber/v2/middleware/limiter"
	"github.com/gofiber/fiber/v2/middleware/session"

	"github.com/swapcache/swapcache/adapters/fiberstorage"
)

func newV2(storage *fiberstorage.Storage, render func(page string) []byte) server {
	app := fiber.New(fiber.Config{DisableStartupMessage: true})
	app.Get("/page/:n", cache.New(cache.Config{Storage: storage, Expiration: time.Hour}), func(c *fiber.Ctx) error {
		return c.Send(render(c.Params("n")))
	})
	app.Get("/limited", limiter.New(limiter.Config{Storage: storage, Max: limit, Expiration: time.Hour}), func(*fiber.Ctx) error { return nil })
	sessions := session.New(session.Config{Storage: storage})
	app.Get("/session/:action", func(c *fiber.Ctx) error {
		s, err := sessions.Get(c)
		if err != nil {
			return err
		}
		if c.Params("action") == "end" {
			return s.Destroy()
		}
		visits, _ := s.Get("visits").(int)
		s.Set("visits", visits+1)
		if err := s.Save(); err != nil {
			return err
		}
		return c.SendString(strconv.Itoa(visits + 1))
	})
	return server{func(l net.Listener) error { return app.Listener(l) }, app.Shutdown}
}
