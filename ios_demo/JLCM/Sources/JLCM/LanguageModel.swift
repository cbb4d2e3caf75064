import Foundation

/// A bundle that is loaded, for a `Chat`. Its memory is freed with the last reference to it.
public final class LanguageModel: @unchecked Sendable {
    public let manifest: Manifest
    /// Something that the user should know before relying on this bundle.
    public private(set) var warning: String?
    /// The runtime, in words for people.
    public var summary: String { engines.summary.value }

    let coder: any TextCoder
    let engines: EngineChoice
    /// Whatever uses `engines` runs here, one call at a time and off Swift's shared threads.
    let queue = DispatchQueue(label: "jlcm", qos: .userInitiated, autoreleaseFrequency: .workItem)
    private var access: FolderAccess?

    /// Throws the reason if the folder is no bundle, or this phone cannot run it.
    public static func open(_ folder: URL) async throws -> LanguageModel {
        let access = FolderAccess(folder)
        let bundle = try ModelBundle(folder: folder)
        let device = Device.current()
        try device.admit(bundle)
        let candidates = try await candidates(for: bundle)
        let model = try await DispatchQueue.global(qos: .userInitiated).perform {
            try LanguageModel(bundle.manifest, NativeCoder(folder: folder), candidates)
        }
        model.access = access
        model.warning = device.warning(for: bundle.manifest.plan)
        return model
    }

    init(
        _ manifest: Manifest, _ coder: any TextCoder, _ candidates: [EngineChoice.Candidate]
    ) throws {
        self.manifest = manifest
        self.coder = coder
        engines = try EngineChoice(candidates, limits: manifest.decoder, check: manifest.selfCheck)
    }

    /// Whether this device gives the tokens that the desktop gave. Chats can go on afterwards.
    public func selfCheck() async throws -> Verdict {
        guard let check = manifest.selfCheck else {
            throw ChatError("The bundle has no self-check. Export it with a larger --context.")
        }
        return try await queue.perform { try check.verdict(on: self) }
    }

    /// Of what the coder rendered. A template writes its own special tokens.
    func tokens(of rendered: String) throws -> [Int] {
        try coder.encode(rendered, opening: manifest.chat?.template == nil)
    }

    private static func candidates(for bundle: ModelBundle) async throws -> [EngineChoice.Candidate]
    {
        switch bundle.runtime {
        case .onnx(let runtime):
            return [{ try OnnxEngine(bundle: bundle, runtime: runtime) }]
        case .coreML(let runtime):
            #if canImport(CoreML)
                return try await CompiledPackages(bundle: bundle, runtime: runtime).candidates
            #else
                throw ChatError("There is no Core ML here for \(runtime.decode.head.package).")
            #endif
        }
    }
}

extension DispatchQueue {
    fileprivate func perform<Value>(_ work: @escaping () throws -> Value) async throws -> Value {
        try await withCheckedThrowingContinuation { continuation in
            self.async(
                execute: DispatchWorkItem { continuation.resume(with: Result(catching: work)) })
        }
    }
}

/// Keeps a folder that the user picked readable, for as long as its weights are mapped.
private final class FolderAccess {
    private var granted: URL?

    init(_ folder: URL) {
        #if canImport(Darwin)
            granted = folder.startAccessingSecurityScopedResource() ? folder : nil
        #endif
    }

    deinit {
        #if canImport(Darwin)
            granted?.stopAccessingSecurityScopedResource()
        #endif
    }
}
