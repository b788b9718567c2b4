// Checks X-API-Key against a map in memory: go run map.go PORT FILE, where the file has a key and its tenant on each line.
package main

import (
	"crypto/sha256"
	"log"
	"net/http"
	"os"
	"strings"
)

func main() {
	text, err := os.ReadFile(os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	tenants := map[[32]byte]string{}
	for _, line := range strings.Split(string(text), "\n") {
		key, tenant, _ := strings.Cut(line, " ")
		tenants[sha256.Sum256([]byte(key))] = tenant
	}
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Args[1], http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if tenant, found := tenants[sha256.Sum256([]byte(r.Header.Get("X-API-Key")))]; found {
			w.Header().Set("X-Auth-Tenant", tenant)
		} else {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})))
}
