// Checks bitmeter's exports and proofs with Go's checksum database libraries, which share no code
// with it. This file only splits text and finds files; every hash and signature is theirs.
//
//	export VKEY FOLDER          the checkpoint, every hash tile and every entry
//	proof VKEY ENTRY PROOF      a .tlog-proof
//	extends VKEY OLD REQUEST    a witness request's consistency proof, from the checkpoint OLD
//
// It exits with 1 for evidence that does not hold.
package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func check(err error) {
	if err != nil {
		fmt.Println("rejected:", err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func require(holds bool, what string) {
	if !holds {
		check(fmt.Errorf("expected %s", what))
	}
}

func openCheckpoint(key note.Verifier, data []byte) tlog.Tree {
	lines := strings.Split(must(note.Open(data, note.VerifierList(key))).Text, "\n")
	require(len(lines) == 4 && lines[0] == key.Name(), "a checkpoint of the key's origin")
	return tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

type folder string

func (folder) Height() int                     { return 8 }
func (folder) SaveTiles([]tlog.Tile, [][]byte) {}

// Go's paths carry the height, and call the entries "data".
func (f folder) read(tile tlog.Tile) []byte {
	path := strings.NewReplacer("tile/8/data", "tile/entries", "tile/8/", "tile/").Replace(tile.Path())
	return must(os.ReadFile(filepath.Join(string(f), path)))
}

func (f folder) ReadTiles(tiles []tlog.Tile) (data [][]byte, err error) {
	for _, tile := range tiles {
		data = append(data, f.read(tile))
	}
	return data, nil
}

func verifyExport(key note.Verifier, export folder) {
	tree := openCheckpoint(key, must(os.ReadFile(filepath.Join(string(export), "checkpoint"))))
	var stored []tlog.Hash
	rebuilt := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, err error) {
		for _, index := range indexes {
			hashes = append(hashes, stored[index])
		}
		return hashes, nil
	})
	tiles, index := tlog.NewTiles(8, 0, tree.N), int64(0)
	published := tlog.TileHashReader(tree, export)
	for _, tile := range tiles {
		// NewTiles also lists the narrower tiles of sizes that were never exported.
		if tile.W < 256 && int64(tile.W) != tree.N>>(8*tile.L)%256 {
			continue
		}
		if tile.L == 0 {
			bundle := export.read(tlog.Tile{H: 8, L: -1, N: tile.N, W: tile.W})
			for place := 0; place < tile.W; place++ {
				require(len(bundle) >= 2, "another entry")
				end := 2 + int(binary.BigEndian.Uint16(bundle))
				require(len(bundle) >= end, "a whole entry")
				stored = append(stored, must(tlog.StoredHashes(index, bundle[2:end], rebuilt))...)
				if place == 0 {
					proof := must(tlog.ProveRecord(tree.N, index, published))
					check(tlog.CheckRecord(proof, tree.N, tree.Hash, index, tlog.RecordHash(bundle[2:end])))
				}
				bundle, index = bundle[end:], index+1
			}
			require(len(bundle) == 0, "the end of the bundle")
		}
		require(bytes.Equal(export.read(tile), must(tlog.ReadTileData(tile, rebuilt))), tile.Path())
	}
	require(must(tlog.TreeHash(tree.N, rebuilt)) == tree.Hash, "the signed root")
	fmt.Println("accepted", index)
}

// Both kinds of file are a prefix and a number, hashes, a blank line and a checkpoint.
func readProof(key note.Verifier, path, prefix string) (int64, []tlog.Hash, tlog.Tree) {
	head, checkpoint, _ := strings.Cut(string(must(os.ReadFile(path))), "\n\n")
	require(strings.HasPrefix(head, prefix), prefix)
	lines := strings.Split(head[len(prefix):], "\n")
	var hashes []tlog.Hash
	for _, line := range lines[1:] {
		hashes = append(hashes, must(tlog.ParseHash(line)))
	}
	return must(strconv.ParseInt(lines[0], 10, 64)), hashes, openCheckpoint(key, []byte(checkpoint))
}

func main() {
	key, paths := must(note.NewVerifier(os.Args[2])), os.Args[3:]
	switch os.Args[1] {
	case "export":
		verifyExport(key, folder(paths[0]))
		return
	case "proof":
		index, proof, tree := readProof(key, paths[1], "c2sp.org/tlog-proof@v1\nindex ")
		leaf := tlog.RecordHash(must(os.ReadFile(paths[0])))
		check(tlog.CheckRecord(proof, tree.N, tree.Hash, index, leaf))
	case "extends":
		old := openCheckpoint(key, must(os.ReadFile(paths[0])))
		size, proof, tree := readProof(key, paths[1], "old ")
		require(size == old.N, "the old checkpoint's size")
		check(tlog.CheckTree(proof, tree.N, tree.Hash, old.N, old.Hash))
	default:
		panic("unknown command")
	}
	fmt.Println("accepted")
}
