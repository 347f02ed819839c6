package requests

import (
	"net/http"
	"strings"
	"testing"
)

// GET /v1/items costs 5. A spelling that slipped past it would cost 1, or nothing under /open.
func (r *rig) pathSpellings(t *testing.T) {
	c := r.newCustomer(t, ample)
	for _, target := range []string{
		"/v1/items", "/v1/items?page=2", "/v1/items?", "/v1/items?next=/open/../x", "/v1/items/",
		"/v1//items", "/v1/%69tems", "/%76%31/items", "/v1/./items", "/V1/Items",
	} {
		c.pays(t, 5, c.request("GET "+target, ""))
	}
	for _, target := range []string{
		"//v1/items", "///v1///items//", "/./v1/items/.", "/v1/%2e/items", "/v1/%2569tems", "/v1/ITEM%53",
		"/v1%2Fitems", "/v1%2fitems", "/v1%252Fitems", `/v1\items`, "/v1%5Citems",
		"/v1/items;a=b", "/v1;a=b/items", "/v1/items%3Ba=b", "/v1/items%20", "/v1/items%09", "/v1/items%0A", "/v1/items%00",
		"/v1/items.json", "/v1/items%", "/v1/%u0069tems",
		"/open/../v1/items", "/open/%2e%2e/v1/items", "/open/.%2E/v1/items", "/open/%252e%252e/v1/items",
		"/open/..;/v1/items", "/open/..%2Fv1/items", `/open\..\v1\items`, "/open//../../v1/items", "/../v1/items",
	} {
		c.paysItemsOrIsRefused(t, c.request("GET "+target, ""))
		for response := range r.overEach(t, c.keyless("GET "+target, "")) {
			if response.Status < http.StatusBadRequest {
				t.Errorf("without a key, %v", response)
			}
		}
	}

	// These cannot be spelt in HTTP/2.
	c.paid(t, 5, r.http1(t, c.request("GET http://api.test/v1/items", "")))
	c.refused(t, http.StatusBadRequest, "", r.http1(t, c.request("GET /v1/items#part", "")))
	c.isRefused(t, http.StatusRequestURITooLong, "path_too_long", c.request("GET /v1/items"+strings.Repeat("/a", 5000), ""))
}

func (r *rig) methods(t *testing.T) {
	c := r.newCustomer(t, ample)
	c.pays(t, 5, c.request("HEAD /v1/items", ""))
	c.pays(t, 2, c.request("POST /v1/items", "{}"))
	for _, header := range []string{"X-HTTP-Method-Override: GET", "X-HTTP-Method: get", "X-Method-Override: HEAD"} {
		c.paysItemsOrIsRefused(t, c.request("POST /v1/items", "{}", header))
	}
	c.paysItemsOrIsRefused(t, c.request("POST /v1/items?_method=GET", "{}"))
	c.paysItemsOrIsRefused(t, c.request("get /v1/items", ""))

	// Nor does an override buy the cheaper method.
	c.paysItemsOrIsRefused(t, c.request("GET /v1/items", "", "X-HTTP-Method-Override: POST"))
}

func (r *rig) pricedQuery(t *testing.T) {
	c := r.newCustomer(t, ample)
	for _, query := range []string{"limit=20", "a=1&limit=20&b", "%6Cimit=%32%30", "limit=2e1"} {
		c.pays(t, 20, c.request("GET /v1/rows?"+query, ""))
	}
	for _, query := range []string{"limit=1&limit=20", "LIMIT=20", "limit[]=20", "a=1;limit=20", "limit=-20", "limit=many", "limit=0x14"} {
		c.isRefused(t, http.StatusBadRequest, "limit", c.request("GET /v1/rows?"+query, ""))
	}
}
