package jlcm

import java.io.File

internal const val COPY_AGAIN = "Copy the bundle again"

/** A bundle in a folder that native code can map files from. */
internal class Bundle(val folder: File) {
    val manifest = folder.resolve(Manifest.FILE).let { file ->
        refuseIf(!file.isFile, "Open a folder that jlcm export wrote") { "$file is missing" }
        Manifest.parse(file.readText())
    }

    /** A runtime may crash on a mapped file that is cut short. */
    fun requireFiles() {
        for ((name, listed) in manifest.files) {
            refuseIf(!file(name).isFile || file(name).length() != listed.bytes, COPY_AGAIN) {
                "$name is missing or has the wrong size"
            }
        }
    }

    fun file(name: String): File {
        if (name !in manifest.files) throw damaged("it does not list $name")
        return folder.resolve(name)
    }
}
