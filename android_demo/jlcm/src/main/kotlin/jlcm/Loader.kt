package jlcm

import java.io.File

/** Opens bundles on one phone, with the runtime that this build links. */
internal class Loader(
    private val phone: Phone,
    private val engine: Engine,
    private val openCoder: (File) -> TextCoder = ::NativeCoder,
) {
    /** Refuses a bundle that cannot run here. */
    fun admit(manifest: Manifest) {
        phone.admit(manifest)
        refuseIf(manifest.target != engine.target, "Install the ${manifest.target} build") {
            "This build of the app runs ${engine.target} bundles"
        }
        engine.admit(manifest)
    }

    fun load(bundle: Bundle): LanguageModel {
        admit(bundle.manifest)
        bundle.requireFiles()
        val coder = openCoder(bundle.folder)
        val decoder = runCatching { inRuntime { engine.open(bundle, phone.threads) } }
            .onFailure { coder.close() }
            .getOrThrow()
        return LanguageModel(bundle.manifest, coder, decoder)
    }
}
