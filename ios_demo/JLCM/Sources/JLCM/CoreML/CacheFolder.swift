import Foundation

/// One of the folders in a cache. Opening it deletes the others, unless they are still open.
final class CacheFolder {
    private static let holders = Locked<[String: Int]>([:])

    let url: URL

    init(named name: String, in cache: URL) throws {
        let own = cache.appendingPathComponent(name)
        url = own
        try Self.holders.update { holders in
            holders[own.path, default: 0] += 1
            let files = FileManager.default
            try files.createDirectory(at: own, withIntermediateDirectories: true)
            for entry in try files.contentsOfDirectory(atPath: cache.path) {
                let other = cache.appendingPathComponent(entry)
                if holders[other.path, default: 0] == 0 { try files.removeItem(at: other) }
            }
        }
    }

    deinit {
        Self.holders.update { $0[url.path, default: 0] -= 1 }
    }
}
