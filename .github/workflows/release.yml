# Builds the packages. For a tag, it also attaches them to that tag's release. A module fits only the
# firmware that it was built for, so run this again on the tag whenever OpenWrt makes a release.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  versions:
    runs-on: ubuntu-24.04
    outputs:
      list: ${{ steps.versions.outputs.list }}
    steps:
      - name: List the releases of OpenWrt 24.10 and 25.12
        id: versions
        shell: bash
        run: |
          list=$(curl -fsS --retry 3 https://downloads.openwrt.org/.versions.json |
            jq -ce '[.versions_list[] | select(test("^(24\\.10|25\\.12)\\.[0-9]+$"))] | select(length > 0)')
          echo "list=$list" >>"$GITHUB_OUTPUT"

  openwrt:
    needs: versions
    runs-on: ubuntu-24.04
    container: debian:12
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        version: ${{ fromJSON(needs.versions.outputs.list) }}
        target: [ath79/generic, ramips/mt7621, mediatek/filogic, ipq40xx/generic, x86/64]
    steps:
      - uses: actions/checkout@v4
      - name: Build
        env:
          VERSION: ${{ matrix.version }}
          TARGET: ${{ matrix.target }}
          # The container's user is root, which some of the SDK's configure scripts refuse.
          FORCE_UNSAFE_CONFIGURE: 1
        run: packaging/openwrt/build --out dist "$VERSION" "$TARGET"
      - uses: actions/upload-artifact@v4
        with:
          name: openwrt-${{ strategy.job-index }}
          path: dist/*.tar.gz
          if-no-files-found: error
      - if: strategy.job-index == 0
        uses: actions/upload-artifact@v4
        with:
          name: installer
          path: dist/install.sh
          if-no-files-found: error

  debian:
    runs-on: ubuntu-24.04
    container: debian:12
    steps:
      - uses: actions/checkout@v4
      - name: Build the Debian packages, and a feed for other OpenWrt builds
        run: |
          packaging/debian/build dist
          packaging/openwrt/feed feed
          tar -czf dist/confucius-feed.tar.gz -C feed confucius
      - uses: actions/upload-artifact@v4
        with:
          name: debian
          path: dist/
          if-no-files-found: error

  publish:
    if: github.ref_type == 'tag'
    needs: [openwrt, debian]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Attach the files and their checksums
        working-directory: dist
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum -- * >../SHA256SUMS
          gh release view "$GITHUB_REF_NAME" || gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes
          gh release upload "$GITHUB_REF_NAME" --clobber ./* ../SHA256SUMS
